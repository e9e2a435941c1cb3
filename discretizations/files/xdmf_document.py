"""The elements and arrays of an XDMF file, with its references and includes followed."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

from hilbertvi.discretizations.files.parsing import numbers_at, numbers_in
from hilbertvi.discretizations.files.stored import DamagedError, UnusableError
from hilbertvi.discretizations.files.vtk_xml import parsed_xml
from hilbertvi.discretizations.meshes.limits import require_memory
from hilbertvi.spaces.optional import optional
from hilbertvi.spaces.validation import Array

# ElementTree's paths lack this last step, as in *[self::Topology or self::Geometry], which series in time use.
CHOICE_OF_TAGS = re.compile(r"\[\s*self::\w+(?:\s+or\s+self::\w+)*\s*\]$")


class Document:
    def __init__(self, file: Path) -> None:
        self.root, self._folder = parsed_xml(file.read_bytes()), file.parent
        self._top = Element("document")  # where absolute paths begin
        self._top.append(self.root)

    def children(self, parent: Element, tag: str) -> Iterator[Element]:
        for child in parent:
            found = self._included(child) if child.tag.endswith("XInclude}include") else [child]
            yield from (self._resolved(element) for element in found if element.tag == tag)

    def child(self, parent: Element, tag: str) -> Element:
        if (found := next(self.children(parent, tag), None)) is None:
            raise DamagedError(f"a {parent.tag} has no {tag}")
        return found

    def _included(self, include: Element) -> list[Element]:
        if other := include.get("href"):
            raise UnusableError(f"it includes {other}, which is not followed. Save the mesh in a file of its own.")
        scheme, _, path = include.get("xpointer", "").strip().removesuffix(")").partition("(")
        if scheme != "element":
            return self._find(path)
        found = self._top
        for number in path.split("/")[1:]:
            found = found[int(number) - 1]
        return [found]

    def _resolved(self, element: Element) -> Element:
        if (reference := element.get("Reference")) is None:
            return element
        path = ((element.text or "") if reference == "XML" else reference).strip()
        if "Reference" in (target := self._find(path)[0]).attrib:
            raise _not_followed(path)
        return target

    def _find(self, path: str) -> list[Element]:
        try:
            found = self._top.findall("." + CHOICE_OF_TAGS.sub("", path))
        except SyntaxError:
            raise _not_followed(path) from None
        if choice := CHOICE_OF_TAGS.search(path):
            found = [element for element in found if element.tag in re.findall(r"self::(\w+)", choice[0])]
        if not found:
            raise _not_followed(path)
        return found

    def values(self, item: Element) -> Array:
        if item.get("ItemType", "Uniform") != "Uniform":
            raise UnusableError(f"it has data of the type {item.get('ItemType')}, which is not read. Save it anew.")
        form, text = item.get("Format", "XML"), (item.text or "").strip()
        kind = (item.get("NumberType") or item.get("DataType") or "Float").lower()
        size = math.prod(int(n) for n in item.attrib["Dimensions"].split())
        if form == "XML":
            values = numbers_in(text.encode(), integers=kind != "float")
        elif form == "HDF":
            values = self._from_hdf5(*text.rsplit(":", 1))
        elif item.get("Compression", "Raw") != "Raw":
            raise UnusableError(f"its data in {text} is compressed, which is not read. Save it raw, or in HDF5.")
        else:
            code = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}[kind]
            order = ">" if item.get("Endian") == "Big" else "<"
            dtype = f"{order}{code}{1 if 'char' in kind else item.get('Precision', 4)}"
            values = numbers_at(self._beside(text).read_bytes(), int(item.get("Seek", 0)), size, dtype)
        if values.size != size:
            raise DamagedError(f"an array claims {size:,} values and has {values.size:,}")
        return values.ravel()

    def _beside(self, name: str) -> Path:
        if not (path := self._folder / name).is_file():
            raise FileNotFoundError(
                f"the mesh keeps its data in {path}, which is missing. Keep the two files together."
            )
        return path

    def _from_hdf5(self, name: str, inner: str) -> Array:
        h5py, path = optional("h5py", "pip install h5py"), self._beside(name)
        try:
            with h5py.File(path, "r") as data:
                require_memory("an array of the file", 8 * data[inner].size)
                return data[inner][()]
        except PermissionError:
            raise
        except OSError as error:
            raise UnusableError(f"HDF5 cannot read {path} ({error}). It may be damaged, or still open.") from None


def _not_followed(path: str) -> UnusableError:
    return UnusableError(f"its reference to {path} cannot be followed. Save the mesh in a file of its own.")
