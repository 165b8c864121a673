"""The named numbers in a calibration file, whether it is YAML, XML, JSON, NumPy's archive or lines of text."""

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.exceptions import InputError
from surfrec.io.files import check_unpacked, require_file
from surfrec.io.text import numbers_in, read_json, read_lines, read_text

Entries = dict[str, FloatArray | str]  # by their names in lower case without gaps; nested ones as `cam0/intrinsics`
_LARGEST = 10_000  # numbers in an entry; some files also hold maps of every pixel
_DEEPEST = 4


def read_entries(path: Path) -> Entries:
    import yaml

    try:
        return dict(_flattened(_parsed(path)))
    except InputError:
        raise
    except (yaml.YAMLError, ElementTree.ParseError, zipfile.BadZipFile, ValueError, RecursionError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{path}: it cannot be read as a calibration ({cause}). Save it again.") from None


def _parsed(path: Path) -> Any:
    import yaml

    if require_file(path).suffix.lower() == ".npz":
        with np.load(path, allow_pickle=False) as archive:
            check_unpacked(path, sum(each.file_size for each in archive.zip.infolist()), path.stat().st_size)
            return {name: np.squeeze(array).tolist() for name, array in archive.items() if array.size <= _LARGEST}
    text = read_text(path).strip()
    if text.startswith("<"):
        return _from_xml(ElementTree.fromstring(text[text.index("?>") + 2 :] if text.startswith("<?") else text))
    if text.startswith("{"):
        return read_json(path, "a calibration")
    if path.suffix.lower() not in (".yaml", ".yml") and not re.search(r"(?m)^%YAML|^\w+:\s*(!!\S+)?\s*\n +\w", text):
        pairs = (re.split(r"\s*[=:]\s*", line, maxsplit=1) for line in read_lines(path))
        return {pair[0]: pair[1] for pair in pairs if len(pair) == 2}
    # OpenCV's first line and its tags are no valid YAML. Every value is read as text, so nothing is constructed.
    text = re.sub(r"(?m)^%YAML.*|!!\S+", "", text).expandtabs(4)
    depth = 0
    for event in yaml.parse(text, yaml.BaseLoader):  # either could take hours to load
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if isinstance(event, yaml.AliasEvent) or depth > 8 * _DEEPEST:
            raise ValueError("it has aliases, or is nested too deeply")
    return yaml.load(text, yaml.BaseLoader)


def _from_xml(element: ElementTree.Element) -> Any:
    return {child.tag: _from_xml(child) for child in element} or (element.text or "")


def _flattened(data: Any, prefix: str = "") -> Iterator[tuple[str, FloatArray | str]]:
    for key, value in data.items() if isinstance(data, dict) and prefix.count("/") < _DEEPEST else ():
        name = prefix + re.sub(r"[\s_-]", "", str(key).lower())
        value = value["data"] if isinstance(value, dict) and "data" in value else value
        if isinstance(value, dict):
            yield from _flattened(value, f"{name}/")
        elif numbers := numbers_in(str(value).replace("'", "")):
            yield name, np.array(numbers)
        elif isinstance(value, str | bytes | bool):
            yield name, (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).lower()
