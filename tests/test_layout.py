"""What the layers in pyproject.toml leave unchecked: circles among the files of one folder."""

import shutil
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import grimp

ROOT = Path(__file__).parents[1]
# save, load, export and plot are conveniences, which import upward when they are called.
CONVENIENCES = {
    "surfrec.solid": ("surfrec.io", "surfrec.view"),
    "surfrec.surface": ("surfrec.io", "surfrec.view"),
    "surfrec.tracker": ("surfrec.io",),
}


def test_no_files_import_each_other_in_a_circle(tmp_path, monkeypatch):
    """grimp needs the package in one folder, which a clone without symbolic links does not have."""
    skipped = shutil.ignore_patterns("cameras", "priors", "__pycache__")
    for source, target in (("surfrec", "surfrec"), ("cameras", "surfrec/cameras"), ("priors", "surfrec/priors")):
        shutil.copytree(ROOT / source, tmp_path / target, ignore=skipped)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "surfrec", raising=False)
    graph = grimp.build_graph("surfrec", exclude_type_checking_imports=True, cache_dir=None)
    imports = {
        module: [
            imported
            for imported in graph.find_modules_directly_imported_by(module)
            if not imported.startswith(CONVENIENCES.get(module, ()))
        ]
        for module in graph.modules
    }
    order = list(TopologicalSorter(imports).static_order())  # which raises an error that names any circle
    assert order.index("surfrec.cameras.mvs.rectified") < order.index("surfrec.cameras.stereo")
