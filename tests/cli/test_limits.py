"""Each size limit of docs/formats.md refuses a file that claims too much, before the memory is taken."""

import gzip
import io
import struct
import subprocess
import sys
import zipfile
import zlib

import numpy as np
import pytest
from PIL import Image

from support.helpers import write_tif
from support.map_files import POINTS, las, table

resource = pytest.importorskip("resource")
CAP = 2**30  # bytes of data; every file here asks for several times that


def huge_grid(folder):
    band = '<VRTRasterBand dataType="Float32" band="1"/>'
    (folder / "a.vrt").write_text(f'<VRTDataset rasterXSize="70000" rasterYSize="70000">{band}</VRTDataset>')
    return "fuse", folder / "a.vrt"


def tiny_cells(folder):
    return "fuse", write_tif(folder / "a.tif", np.ones((9, 9))), "--cell", 1e-4


def huge_photograph(folder):
    Image.new("RGB", (1, 1)).save(buffer := io.BytesIO(), "png")
    png = buffer.getvalue()
    head = b"IHDR" + struct.pack(">II", 40_000, 40_000) + png[24:29]
    (folder / "a.png").write_bytes(png[:12] + head + struct.pack(">I", zlib.crc32(head)) + png[33:])
    return "normals", folder / "a.png"


def bomb(path, member, size):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(member, "x")
        archive.filelist[0].file_size = size
    return path


def packed_table(folder):
    (folder / "a.csv.gz").write_bytes(gzip.compress(b"1,2,3\n" * 2**22) * 200)
    return "fuse", folder / "a.csv.gz"


def huge_cloud(folder):
    data = bytearray(las(folder / "a.las", POINTS).read_bytes())
    data[247:255] = struct.pack("<Q", 10**9)
    (folder / "a.las").write_bytes(data)
    return "fuse", folder / "a.las"


def huge_ply(folder):
    properties = "".join(f"property double {axis}\n" for axis in "xyz")
    (folder / "a.ply").write_text(
        f"ply\nformat binary_little_endian 1.0\nelement vertex {10**9}\n{properties}end_header\n"
    )
    return "fuse", folder / "a.ply"


CASES = {
    "a raster's grid": (huge_grid, "above the limit of 4e+09"),
    "a grid of --cell": (tiny_cells, "above the limit of 4e+09"),
    "a photograph": (huge_photograph, "400 megapixels"),
    "a scan": (lambda folder: ("fuse", bomb(folder / "a.x3p", "main.xml", 2**31 - 2)), "would unpack"),
    "a zipped raster": (lambda folder: ("fuse", bomb(folder / "a.zip", "a.tif", 2**31 - 2)), "would unpack"),
    "a stored surface": (
        lambda folder: ("measure", bomb(folder / "a.npz", "a.npy", 2**31 - 2), "--above", 0),
        "would unpack",
    ),
    "a packed table": (packed_table, "would unpack"),
    "16 GB of LAS": (huge_cloud, "would unpack"),
    "a PLY": (huge_ply, "fewer than the 1,000,000,000"),
    "a stray point": (
        lambda folder: ("fuse", table(folder / "a.csv", "", np.vstack([POINTS, [9, 9, 60]]))),
        "far from the others",
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_too_much_is_refused_under_a_cap_on_memory(tmp_path, name):
    write, cause = CASES[name]
    done = subprocess.run(
        [sys.executable, "-m", "surfrec", *map(str, write(tmp_path))],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=False,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP)),
    )
    assert (done.returncode, cause in done.stderr) == (2, True), done.stderr
