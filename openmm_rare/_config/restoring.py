"""Putting a run directory's own System, integrator and atoms into a job, and refusing a job with other physics."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import openmm as mm

from openmm_rare._arrays import are_equal
from openmm_rare._config.identity import CONTENTS, OWN_INTEGRATOR, changed, refuse_changes
from openmm_rare._config.job import Job
from openmm_rare._config.serialized import Serialized, without_release
from openmm_rare._config.stored_system import force_differences, stored_system
from openmm_rare._config.unstored_system import contradictions, energy_evidence, is_rebuilt_alike
from openmm_rare._errors import RunError, damaged
from openmm_rare._results.paths import read_topology_metadata
from openmm_rare._storage.manifest import Manifest
from openmm_rare._storage.xml_files import read_xml
from openmm_rare._systems.integrators import own_integrator
from openmm_rare._systems.serialization import is_foreign, load

_SYSTEM, _INTEGRATOR, _VARIABLE = "system", "integrator", "variable_"  # the names of the stored XML
_IMAGES = "variables.the periodic images of"
_ONLY_A_DIGEST = "an earlier release kept only a digest of it, and that has changed"
_HARMLESS_CAUSES = (
    "A digest also changes with Python's hash seed, with OpenMM's version, and with charges that are worked out at "
    "each start."
)
_USE_STORED = 'To go on with the run\'s own in spite of that, set resume_system = "stored".'
_USE_BUILT = 'If you are sure that it is the same, set resume_system = "built". The result then keeps a warning.'


def openmm_texts(job: Job) -> dict[str, str]:
    """Return the XML that a run directory stores for a job, by name."""
    texts = {_SYSTEM: (job.source.serialized or Serialized.of(job.model.system)).xml}
    if (own := job.physics.dynamics.own) is not None:
        texts[_INTEGRATOR] = own.xml
    return texts | {_VARIABLE + name: force.xml for name, force in job.variable_forces.items()}


class Restoration:
    """Restores one job to what a directory holds. Call `job` or `checked_job`, once. Nothing is written."""

    def __init__(self, job: Job, directory: Path, manifest: Manifest) -> None:
        self._given, self._directory, self._source = job, directory, job.source
        self.manifest = manifest.model_copy(deep=True)  # which gains the digests and warnings of what is taken over
        self._built = openmm_texts(job)
        self.unstored = {name: text for name, text in self._built.items() if name not in manifest.openmm}
        self._kept = read_topology_metadata(directory, manifest) if manifest.inventory and manifest.md_steps else None
        self._choice = job.file.tables.get("resume_system")
        self._warnings: list[str] = []  # of this invocation alone

    def checked_job(self) -> Job:
        """Return the restored job. Raise InputError if anything that the samples depend on has changed."""
        directory = str(self._directory)
        job = self.job()
        self._refuse_other_atoms(job)
        # The start has been checked as it is given. Only the images of a prepared structure count, and they are kept.
        exempt = ("system.", _IMAGES) if job.source.recipe else ("system.",)
        identity = {key: value for key, value in job.identity.items() if not key.startswith(exempt)}
        identity |= {key: value for key, value in self.manifest.identity.items() if key.startswith(exempt)}
        refuse_changes(identity, job.settings, self.manifest, directory)
        return job

    def job(self) -> Job:
        """Return the job with the stored System, integrator and atoms. Raise InputError if its physics is another."""
        self._refuse_other_keys_of_system()
        self._restore_system()
        self._restore_integrator()
        self._restore_structure()
        given, source = self._given, self._source
        digests = {f"variables.{name}": self._force_digest(name) for name in given.variable_forces}
        warnings = [*self.manifest.warnings, *self._warnings]
        remarks = replace(source.remarks, warnings=[*warnings, *source.remarks.warnings])
        restored = replace(source, remarks=remarks, kept=self._kept)
        if source.model is given.model and source.integrator is given.source.integrator and self._selects_alike():
            job = replace(given, source=restored, warnings=[*warnings, *given.warnings])
        else:
            job = given.with_source(restored)
        if CONTENTS in job.identity:
            digests[CONTENTS] = self.manifest.identity[CONTENTS]
        return replace(job, identity=job.identity | digests)

    def _refuse_other_keys_of_system(self) -> None:
        given, old = self._given, self.manifest.identity
        both_own = CONTENTS in old and CONTENTS in given.identity  # whose Systems are compared, and not their digests
        identity = given.identity | ({CONTENTS: old[CONTENTS]} if both_own else {})
        refuse_changes(identity, given.settings, self.manifest, str(self._directory), "system.")

    def _refuse_other_atoms(self, job: Job) -> None:
        """Raise InputError if a selection of the variables finds other atoms, since they have other labels now."""
        if (kept := self._kept) is None:
            return
        stored = {one.text: one.atoms.tolist() for one in kept.selections}
        for one in job.topology_metadata.selections:
            atoms, key = one.atoms.tolist(), f"variables.the atoms of '{one.text}'"
            if stored.get(one.text, atoms) != atoms and (key in job.identity or one.text != job.output.atoms):
                old, new = (kept.labels or job.labels).describe(stored[one.text]), job.labels.describe(atoms)
                raise changed(key, str(self._directory), f"it was {old}, and is now {new}")

    def _restore_system(self) -> None:
        given, identity = self._given, self.manifest.identity
        if (text := self._stored(_SYSTEM)) is None:
            if identity.get(CONTENTS) != given.identity.get(CONTENTS):
                self._take_over_system()
            return
        if without_release(text) == without_release(self._built[_SYSTEM]):
            return
        with self._loading(_SYSTEM) as tree:
            with_groups = given.physics.dynamics.own is not None  # whose steps may treat the groups differently
            stored = stored_system(tree, given.model.system, self._built[_SYSTEM], given.labels, with_groups)
        differences, directory = "; ".join(stored.own.differences), str(self._directory)
        if stored.system.getNumParticles() != given.physics.atoms:
            raise changed("system", directory, differences)
        if differences and not given.source.reduced:  # a built-in model is known by its keys
            self._insist_on_stored("system", "System", differences, tree.get("openmmVersion"))
        elif stored.own.scatter:
            self._warnings.append(
                f"In the System that is built now, {stored.own.scatter}, as when they are worked out at each start. "
                "The run goes on with its stored charges. If you meant to change them, start a new run."
            )
        if foreign := "; ".join(stored.foreign):
            if not stored.same_foreign_kinds:
                raise changed("system", directory, foreign)
            self._insist_on_built("system", "a PythonForce or a plugin's force", foreign)
            self.unstored[_SYSTEM] = Serialized.of(stored.system).xml
        self._source = replace(self._source, model=replace(given.model, system=stored.system))

    def _take_over_system(self) -> None:
        """Accept the System that is built now for a directory that holds only the digest of another, or refuse it."""
        given, manifest = self._given, self.manifest
        if found := "; ".join(contradictions(given, manifest, self._kept)):
            raise changed("system", str(self._directory), found)
        if not is_rebuilt_alike(given, manifest, self._directory):
            why = _ONLY_A_DIGEST + energy_evidence(given, manifest, self._kept)
            self._insist_on_built("system", "the System", why, _HARMLESS_CAUSES)
        manifest.identity[CONTENTS] = given.identity.get(CONTENTS)

    def _restore_integrator(self) -> None:
        if (built := self._given.physics.dynamics.own) is None or not self.manifest.identity.get(OWN_INTEGRATOR):
            return
        if (text := self._stored(_INTEGRATOR)) is None:
            if self.manifest.identity[OWN_INTEGRATOR] != (digest := self._given.identity[OWN_INTEGRATOR]):
                self._insist_on_built("system", "the integrator", "the integrator has other steps")
                self.manifest.identity[OWN_INTEGRATOR] = digest
        elif text != built.xml:
            with self._loading(_INTEGRATOR) as tree:
                if not isinstance(loaded := load(tree), mm.CustomIntegrator):
                    raise ValueError("it is no CustomIntegrator")
            if (own := own_integrator(loaded)).program != built.program:
                self._insist_on_stored("system", "integrator", "the integrator has other steps", None)
            self._source = replace(self._source, integrator=self._source.integrator | {"own": own})

    def _restore_structure(self) -> None:
        """Put the run's starting structure in the place of a new one, which its images or its box may not fit."""
        kept, model = self._kept, self._source.model
        if kept is None or kept.given_positions is None or are_equal(kept.given_positions, model.positions):
            return
        extended = any(one.assembly.extended for one in kept.selections if one.assembly)
        extended |= any(key.startswith(_IMAGES) for key in self.manifest.identity)
        if extended or not are_equal(kept.given_box, self._given.topology_metadata.given_box):
            note = "the run keeps its own starting structure, on which its box and periodic images rest"
            remarks = replace(self._source.remarks, notes=[*self._source.remarks.notes, note])
            self._source = replace(self._source, model=replace(model, positions=kept.given_positions), remarks=remarks)

    def _selects_alike(self) -> bool:
        """Return whether the job as it is given has the run's own structure, atoms and images already."""
        kept, own = self._kept, self._given.topology_metadata
        if kept is None or kept.given_positions is None:
            return True
        stored = {one.text: one for one in kept.selections}
        return are_equal(kept.given_positions, own.given_positions) and all(
            one.same_as(stored[one.text], images=self._source.recipe is None)
            for one in own.selections
            if one.text in stored
        )

    def _force_digest(self, name: str) -> str:
        """Return the digest by which the run knows a variable that is a Force, if the job's is that Force."""
        key, stored_name, given = f"variables.{name}", _VARIABLE + name, self._given
        old, new = self.manifest.identity.get(key), given.identity[key]
        if old is None or not isinstance(self.manifest.settings.get("variables", {}).get(name, {}), dict):
            return new
        if (text := self._stored(stored_name)) is None:
            differences = "" if old == new else _ONLY_A_DIGEST
        elif text == self._built[stored_name]:
            differences = ""
        else:
            with self._loading(stored_name) as tree:
                differences = "; ".join(force_differences(tree, self._built[stored_name], given.labels))
            if differences and not is_foreign(tree):
                raise changed(key, str(self._directory), differences)
        if differences:
            self._insist_on_built(key, f"the variable {name}", differences)
            self.unstored[stored_name] = self._built[stored_name]
        return old

    def _insist_on_stored(self, key: str, what: str, differences: str, release: str | None) -> None:
        """Refuse differences from what is stored, unless the run file says to go on with that."""
        if release not in (None, now := mm.Platform.getOpenMMVersion()):
            differences += f" (OpenMM {release} built the run's, and this is {now})"
        if self._choice != "stored":
            raise changed(key, str(self._directory), differences, _USE_STORED)
        self._warnings.append(
            f"The run goes on with its stored {what}, as resume_system asks, and not with the one that is built now: "
            f"{differences}. For the rate of that one, start a new run."
        )

    def _insist_on_built(self, key: str, what: str, differences: str, hint: str = "") -> None:
        """Refuse differences in what cannot be restored, unless the run file says to go on with what is built now."""
        if self._choice != "built":
            raise changed(key, str(self._directory), differences, f"{hint} {_USE_BUILT}".strip())
        event = f"resume_system replaced {what} by one that could not be shown to be the same"
        if not any(event in text for text in self.manifest.warnings):
            self.manifest.warnings.append(
                f"After {self.manifest.md_steps} MD steps, {event}: {differences}. "
                "If it is not the same, the rate mixes two systems, so start a new run."
            )

    def _stored(self, name: str) -> str | None:
        file = self.manifest.openmm.get(name)
        return None if file is None else read_xml(file.verified(self._directory))

    @contextmanager
    def _loading(self, name: str) -> Iterator[Element]:
        """Yield the tree of a stored file, and turn a failure to load it in this block into a RunError."""
        path = self._directory / self.manifest.openmm[name].name
        try:
            tree = ElementTree.fromstring(read_xml(path))
        except ElementTree.ParseError as error:
            raise damaged(path) from error
        release = tree.get("openmmVersion")
        try:
            yield tree
        except ValueError as error:
            remedy = f"Use OpenMM {release}, which wrote it," if release else "Use the OpenMM that wrote it,"
            raise RunError(f"OpenMM {mm.__version__} cannot load {path}: {error}. {remedy} or a newer one.") from error
