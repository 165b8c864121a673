"""The 3D view for browsers. It is drawn by WebGL, from data that the page itself holds."""
