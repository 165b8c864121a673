"""What the layers in pyproject.toml leave unchecked: circles among files, and the files' names."""

import shutil
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import grimp

ROOT = Path(__file__).parents[1]


def test_no_files_import_each_other_in_a_circle(tmp_path, monkeypatch):
    """grimp needs the package in one folder, which a clone without symbolic links does not have."""
    skipped = shutil.ignore_patterns("cameras", "priors", "__pycache__")
    for source, target in (("surfrec", "surfrec"), ("cameras", "surfrec/cameras"), ("priors", "surfrec/priors")):
        shutil.copytree(ROOT / source, tmp_path / target, ignore=skipped)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "surfrec", raising=False)
    graph = grimp.build_graph("surfrec", exclude_type_checking_imports=True, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    order = list(TopologicalSorter(imports).static_order())  # which raises an error that names any circle
    assert order.index("surfrec.cameras.mvs.rectified") < order.index("surfrec.cameras.stereo")


def test_a_file_name_is_enough_to_find_the_file():
    files = [path for top in ("cameras", "priors") for path in (ROOT / top).rglob("*.py")]
    files += [
        path
        for path in (ROOT / "surfrec").rglob("*.py")
        if path.relative_to(ROOT).parts[1] not in ("cameras", "priors")
    ]
    repeated = {name for name, count in Counter(path.name for path in files).items() if count > 1}
    assert repeated == {"__init__.py", "pinhole.py"}  # a released path to Pinhole stays as an alias
