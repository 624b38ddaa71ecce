"""From the tables [variables], [states] and [sampling] to a classifier and interfaces."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from pydantic import BaseModel

from openmm_rare._config.checks import examine_interfaces, examine_states, refuse_degrees, refuse_values_in_degrees
from openmm_rare._config.moves import user_move
from openmm_rare._config.runfile import RunFile
from openmm_rare._config.schema import SamplingSection, checked
from openmm_rare._cv.classifier import MAX_STATES, FrameClassifier
from openmm_rare._cv.coordinate import Coordinate, build_coordinate
from openmm_rare._cv.regions import build_classifier, interface_index
from openmm_rare._cv.variables import Variables
from openmm_rare._errors import InputError, error_key, suggest
from openmm_rare._methods.registry import AUTO, BRUTE_FORCE, METHODS, rare_event_method
from openmm_rare._paths.channels import OTHER, Channels
from openmm_rare._paths.moves.user import UserMove
from openmm_rare._sampling.spec import MethodSpec
from openmm_rare._systems.dynamics import Dynamics


@dataclass(frozen=True)
class Sampling:
    """The tables [states] and [sampling], checked and compiled."""

    section: SamplingSection
    method: str  # that runs. With "auto" it is the rare-event method, unless brute force has been chosen
    spec: MethodSpec
    method_settings: BaseModel
    classifier: FrameClassifier
    interfaces: tuple[float, ...] | None
    smooth_order: bool
    coordinate: Coordinate | None
    notes: list[str]  # warnings that are shown at the start, and stay out of the result
    states: dict[str, str]  # the reactant, the products and the rest, also where the method sees only the first
    products: int
    may_build_order: bool  # if the user's is missing or misleads
    judges_order: bool  # whether the method follows the user's order parameter, and that is one of the positions
    brute_force_settings: BaseModel | None = None  # with "auto"

    @property
    def automatic(self) -> bool:
        """Whether the run chooses its method."""
        return self.section.method == AUTO

    def chosen(self, method: str) -> "Sampling":
        """Return the sampling with the method that "auto" has chosen."""
        if method == self.method:
            return self
        assert method == BRUTE_FORCE and self.brute_force_settings is not None
        spec, settings = METHODS[method], self.brute_force_settings
        return replace(
            self, method=method, spec=spec, method_settings=settings, may_build_order=False, judges_order=False
        )

    @property
    def user_move(self) -> UserMove | None:
        return next((value for _, value in self.method_settings if isinstance(value, UserMove)), None)


def build_sampling(
    table: Mapping[str, Any], states: Mapping[str, str], variables: Variables, file: RunFile, dynamics: Dynamics
) -> Sampling:
    """Check [sampling] and [states], and compile the classifier and the interfaces."""
    section = checked(SamplingSection, {key: value for key, value in table.items() if key not in METHODS}, "sampling")
    method = rare_event_method(dynamics) if section.method == AUTO else section.method
    if method not in METHODS:
        raise InputError(f"there is no method '{method}'. {suggest(method, [AUTO, *METHODS])}", "sampling.method")
    all_settings = {name: _method_settings(name, table.get(name, {}), file) for name in METHODS}
    spec, settings = METHODS[method], all_settings[method]
    given = {key: value for key, value in settings if value is not None}
    if spec.needs_products:
        ordered, products = _ordered_states(section, states)
    elif section.reactant in states:
        ordered, products = {section.reactant: states[section.reactant]}, 0
    else:
        raise InputError(
            f"there is no state '{section.reactant}'. {suggest(section.reactant, states)}", "sampling.reactant"
        )

    biases = spec.needs_gradient  # and so has windows in place of interfaces
    with error_key("sampling.order"):
        order = None if section.order is None else variables.number(section.order)
        coordinate = build_coordinate(variables, order) if biases and order is not None else None
    listed = None if section.interfaces == "auto" or biases else list(section.interfaces)
    values = [interface for interface in listed or () if not isinstance(interface, str)]
    if any(high <= low for low, high in itertools.pairwise(values)):
        raise InputError("the values must rise from the reactant to the product. Sort them.", "sampling.interfaces")
    needs_order = spec.needs_order
    # Interfaces, a cap and a bias are in units of the user's own order parameter.
    in_order_units = listed is not None or any(key in given for key in spec.keys_in_order_units)
    may_build = spec.builds_order and section.search is not False and not in_order_units
    if order is None and needs_order and (listed is None or values) and not may_build:
        raise InputError("name a variable that rises from the reactant to the product.", "sampling.order")

    interfaces = None if listed is None else tuple(values)
    smooth = listed is None or len(values) == len(listed)
    if needs_order and order is not None:
        refuse_values_in_degrees(variables, order, values, "sampling.interfaces")
    for key in spec.surface_keys:
        if order is not None and key in given:
            refuse_values_in_degrees(variables, order, [given[key]], f"sampling.{method}.{key}")
    progress = order
    if needs_order and listed and not smooth:
        with error_key("sampling.interfaces"):
            progress = interface_index(variables, listed, order)
        refuse_degrees(variables, [("sampling.interfaces", one) for one in listed if isinstance(one, str)])
        interfaces = tuple(map(float, range(len(listed))))
    classifier = build_classifier(variables, ordered, products, progress)
    refuse_degrees(variables, [(f"states.{name}", text) for name, text in ordered.items()])
    notes = examine_states(variables, ordered, products, order if needs_order and smooth else None)
    if needs_order and listed and not smooth:
        notes += examine_interfaces(variables, listed, order)
    if not products and len(states) > 1:
        ordered, products = _ordered_states(section, states)
    judged = needs_order and progress is not None and not variables.uses_velocities(progress)
    return Sampling(
        section=section,
        method=method,
        spec=spec,
        method_settings=settings,
        classifier=classifier,
        interfaces=interfaces,
        smooth_order=smooth,
        coordinate=coordinate,
        notes=notes,
        states=ordered,
        products=products,
        may_build_order=may_build,
        judges_order=judged,
        brute_force_settings=all_settings[BRUTE_FORCE] if section.method == AUTO else None,
    )


def _method_settings(method: str, table: Any, file: RunFile) -> BaseModel:
    """Validate a method's own table."""
    spec, key = METHODS[method], f"sampling.{method}"
    if spec.takes_user_move and isinstance(table, Mapping) and not isinstance(table.get("move", ""), str):
        table = {**table, "move": user_move(table["move"], f"{key}.move", file)}
    return checked(spec.settings, table, key)


def _ordered_states(section: SamplingSection, states: Mapping[str, str]) -> tuple[dict[str, str], int]:
    """Return the states in the order reactant, products, the rest; and the number of products."""
    if not 2 <= len(states) <= MAX_STATES:
        raise InputError(f'define between 2 and {MAX_STATES} states, such as A = "r < 1.2" and B = "r > 2".', "states")
    products = section.products or [name for name in states if name != section.reactant]
    for key, names in (("reactant", [section.reactant]), ("products", products)):
        for name in names:
            if name not in states:
                raise InputError(f"there is no state '{name}'. {suggest(name, states)}", f"sampling.{key}")
    if section.reactant in products or len(set(products)) < len(products):
        raise InputError("list each product once, and not the reactant.", "sampling.products")
    return {name: states[name] for name in (section.reactant, *products, *states)}, len(products)


def check_direction(sampling: Sampling, start_order: float) -> None:
    """Raise InputError if a start in the reactant is past the last interface, so that the order parameter falls."""
    interfaces = sampling.interfaces or ()
    if sampling.smooth_order and len(interfaces) > 1 and start_order > interfaces[-1]:
        raise InputError(
            f"the starting structure, at {start_order:.4g}, is already past the last interface. "
            "The order parameter must rise from the reactant to the product: negate it if it falls.",
            "sampling.interfaces",
        )


def build_channels(texts: Mapping[str, str], variables: Variables) -> Channels:
    """Compile the conditions of [channels]."""
    conditions = []
    for name, text in texts.items():
        with error_key(f"channels.{name}"):
            conditions.append(variables.condition(text))
            refuse_degrees(variables, [(f"channels.{name}", text)])
            if name == OTHER:
                raise InputError("this name stands for paths in no channel. Choose another.")
            if variables.uses_velocities(conditions[-1]):
                raise InputError("a channel is told by positions alone. Remove ddt().")
    return Channels(tuple(texts), variables.kernel(conditions)) if texts else Channels()
