// Draws the surface, and the two shells of its envelope, by WebGL 2.

const SHELL = [0.5, 0.66, 0.85, 0.35];

const VERTEX_SHADER = `#version 300 es
  uniform mat3 axes;
  uniform vec3 eye;
  uniform vec3 lens; // the focal lengths across and up, and the nearest depth that is drawn
  in vec3 position, normal, colour;
  in vec2 uv;
  in float sigma;
  out vec3 seenNormal, ownColour;
  out vec2 ownUv;
  out float ownSigma;
  void main() {
    vec3 seen = (position - eye) * axes;
    gl_Position = vec4(lens.xy * seen.xy, -seen.z - 2.0 * lens.z, -seen.z);
    seenNormal = normal * axes;
    ownColour = colour / 255.0;
    ownUv = uv / 65535.0;
    ownSigma = sigma;
  }`;

const FRAGMENT_SHADER = `#version 300 es
  precision highp float;
  uniform sampler2D picture;
  uniform bool hasPicture;
  uniform vec2 lighting; // ambient and diffuse
  uniform vec4 shell;
  uniform float limit;
  in vec3 seenNormal, ownColour;
  in vec2 ownUv;
  in float ownSigma;
  out vec4 result;
  void main() {
    if (ownSigma > limit) discard;
    bool isBack = !gl_FrontFacing && seenNormal.z < 0.0; // a sliver that decimation folded over is none
    vec3 normal = normalize(seenNormal + vec3(0, 0, 1e-12)) * (isBack ? -1.0 : 1.0);
    float light = 0.8 * max(dot(normal, normalize(vec3(-1, 1, 1.2))), 0.0) + 0.35 * max(normal.z, 0.0);
    vec3 colour = shell.a < 1.0 ? shell.rgb : hasPicture ? texture(picture, ownUv).rgb : ownColour;
    result = vec4(colour * (lighting.x + lighting.y * light), shell.a);
  }`;

class Renderer {
  constructor(canvas, surface, picture) {
    const gl = canvas.getContext("webgl2", { alpha: false, preserveDrawingBuffer: true });
    if (!gl) throw new Error("WebGL 2 is off");
    Object.assign(this, { gl, surface, hasPicture: Boolean(picture), program: gl.createProgram(), buffers: {} });
    for (const [kind, source] of [[gl.VERTEX_SHADER, VERTEX_SHADER], [gl.FRAGMENT_SHADER, FRAGMENT_SHADER]]) {
      const shader = gl.createShader(kind);
      gl.shaderSource(shader, source);
      gl.compileShader(shader);
      gl.attachShader(this.program, shader);
    }
    gl.linkProgram(this.program);
    if (!gl.getProgramParameter(this.program, gl.LINK_STATUS)) throw new Error(gl.getProgramInfoLog(this.program));
    gl.useProgram(this.program);
    gl.enable(gl.DEPTH_TEST);
    gl.enable(gl.BLEND);
    gl.blendFunc(gl.SRC_ALPHA, gl.ONE_MINUS_SRC_ALPHA);
    gl.bindBuffer(gl.ELEMENT_ARRAY_BUFFER, gl.createBuffer());
    gl.bufferData(gl.ELEMENT_ARRAY_BUFFER, surface.drawnFaces, gl.STATIC_DRAW);
    gl.bindTexture(gl.TEXTURE_2D, gl.createTexture());
    gl.texImage2D(gl.TEXTURE_2D, 0, gl.RGBA, gl.RGBA, gl.UNSIGNED_BYTE, picture ?? new ImageData(1, 1));
    gl.generateMipmap(gl.TEXTURE_2D);
    gl.texParameteri(gl.TEXTURE_2D, gl.TEXTURE_MIN_FILTER, gl.LINEAR_MIPMAP_LINEAR);
    gl.texParameteri(gl.TEXTURE_2D, gl.TEXTURE_MAX_LEVEL, 2); // any smaller, and the charts would run together
    if (picture) this.bind("uv", this.store("uv", interleaved(Float32Array, surface.model.uv)), 2);
  }

  store(name, values) {
    const { gl } = this;
    gl.bindBuffer(gl.ARRAY_BUFFER, (this.buffers[name] ??= gl.createBuffer()));
    gl.bufferData(gl.ARRAY_BUFFER, values, gl.DYNAMIC_DRAW);
    return this.buffers[name];
  }

  // Store `width` numbers of each vertex for each of its copies in the texture.
  storeForCopies(name, values, width) {
    const { source } = this.surface;
    const of = (_, index) => values[width * source[Math.floor(index / width)] + (index % width)];
    return this.store(name, new Float32Array(width * source.length).map(of));
  }

  bind(attribute, buffer, width) {
    const { gl } = this;
    const place = gl.getAttribLocation(this.program, attribute);
    gl.bindBuffer(gl.ARRAY_BUFFER, buffer);
    gl.enableVertexAttribArray(place);
    gl.vertexAttribPointer(place, width, gl.FLOAT, false, 0, 0);
  }

  // Call this when the surface has changed. A turn of the camera needs only `draw`.
  update(hasEnvelope) {
    const { surface } = this;
    const positions = surface.positions(surface.sample === null ? null : surface.sampleOffsets);
    this.storeForCopies("surface", positions, 3);
    this.bind("normal", this.storeForCopies("normal", surface.normalsOf(positions), 3), 3);
    this.bind("colour", this.storeForCopies("colour", surface.colours(), 3), 3);
    this.bind("sigma", this.storeForCopies("sigma", surface.hidingSigma, 1), 1);
    const shellAt = (sign) => this.storeForCopies(`shell ${sign}`, surface.positions(surface.envelopeOffsets, sign), 3);
    this.shells = hasEnvelope ? [-1, 1].map(shellAt) : [];
  }

  draw(camera) {
    const { gl, surface } = this;
    const { canvas } = gl;
    const uniform = (name) => gl.getUniformLocation(this.program, name);
    const size = [canvas.clientWidth, canvas.clientHeight].map((each) => Math.round(each * Math.min(devicePixelRatio, 2)));
    if (canvas.width !== size[0] || canvas.height !== size[1]) [canvas.width, canvas.height] = size;
    gl.viewport(0, 0, ...size);
    gl.depthMask(true);
    gl.clearColor(1, 1, 1, 1);
    gl.clear(gl.COLOR_BUFFER_BIT | gl.DEPTH_BUFFER_BIT);

    const { ambient, diffuse } = surface.sample === null ? surface.layer.lighting : { ambient: 0.55, diffuse: 0.5 };
    const focal = 2 * camera.focal;
    gl.uniformMatrix3fv(uniform("axes"), false, camera.axes.flat());
    gl.uniform3fv(uniform("eye"), camera.eye);
    gl.uniform3f(uniform("lens"), focal / canvas.clientWidth, focal / canvas.clientHeight, camera.distance / 50);
    gl.uniform2f(uniform("lighting"), ambient, diffuse);
    gl.uniform1f(uniform("limit"), Math.min(surface.limit, 1e38));
    gl.uniform1i(uniform("hasPicture"), this.hasPicture && surface.layer.name === "texture" && surface.sample === null);
    for (const buffer of [this.buffers.surface, ...this.shells]) {
      const isShell = buffer !== this.buffers.surface;
      gl.depthMask(!isShell);
      gl.uniform4fv(uniform("shell"), isShell ? SHELL : [0, 0, 0, 1]);
      this.bind("position", buffer, 3);
      gl.drawElements(gl.TRIANGLES, surface.drawnFaces.length, gl.UNSIGNED_INT, 0);
    }
  }
}
