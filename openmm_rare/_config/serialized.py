"""A System or a Force as a run directory keeps it: OpenMM's XML, with digests in place of code and of files."""

import inspect
import pickle
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import openmm as mm

from openmm_rare._config.code_digest import digest, function_digest
from openmm_rare._systems.serialization import is_foreign_kind

_LONGEST_VALUE = 100_000  # characters of a plugin's attribute. A longer one is an encoded model


@dataclass(frozen=True)
class Serialized:
    """The XML of an object that has just been built."""

    xml: str  # with nothing pickled in it
    fingerprint: str  # a digest of OpenMM's own text, by which a directory without the XML knows the object

    @classmethod
    def of(cls, built: mm.System | mm.Force) -> "Serialized":
        text = mm.XmlSerializer.serialize(built)
        fingerprint = digest(without_release(text).encode())
        if has_foreign_forces(text):
            tree = ElementTree.fromstring(text)
            for force in tree.iter("Force"):
                _replace_by_digests(force)
            text = ElementTree.tostring(tree, encoding="unicode")
        return cls(text, fingerprint)


def has_foreign_forces(text: str) -> bool:
    """Return whether XML that this process has written holds a PythonForce or a plugin's force. It is not parsed."""
    return any(map(is_foreign_kind, set(re.findall(r' type="([^"]*)"', text))))


def without_release(text: str) -> str:
    """Return XML without the number of the release of OpenMM that wrote it."""
    return re.sub(r' openmmVersion="[^"]*"', "", text)


def _replace_by_digests(force: Element) -> None:
    """Put digests in place of a PythonForce's function, and of a plugin's models and the files that it names."""
    if force.get("type") == "PythonForce":
        force.set("function", f"code {_code_digest(bytes.fromhex(force.attrib['function']))}")
    elif is_foreign_kind(force.get("type", "")):
        for name, value in force.attrib.items():
            if len(value) > _LONGEST_VALUE:
                force.set(name, f"text {digest(value.encode())}")
            elif name not in ("name", "type"):
                with suppress(OSError):
                    if Path(value).is_file():
                        force.set(name, f"file {digest(Path(value).read_bytes())}")


def _code_digest(pickled: bytes) -> str:
    """Return a digest of a function that this process has pickled. The pickle has its name, and not its source."""
    function = pickle.loads(pickled)
    code = function_digest(function)
    return code if inspect.isfunction(function) else digest(code.encode() + pickled)
