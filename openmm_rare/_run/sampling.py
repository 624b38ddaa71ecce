"""From the tables [variables], [states] and [sampling] to a gauge and interfaces."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel

from openmm_rare._errors import InputError, blame, suggest
from openmm_rare._methods.registry import METHODS
from openmm_rare._methods.tps.estimates import OTHER
from openmm_rare._model.coordinate import Coordinate, build_coordinate
from openmm_rare._model.gauge import MAX_STATES, Gauge
from openmm_rare._model.regions import build_gauge, interface_index
from openmm_rare._model.variables import Variables
from openmm_rare._paths.channels import Channels
from openmm_rare._run.settings import SamplingSection, checked
from openmm_rare._run.slips import examine_interfaces, examine_states, refuse_degrees, refuse_values_in_degrees


@dataclass(frozen=True)
class Sampling:
    section: SamplingSection
    method_settings: BaseModel
    gauge: Gauge
    interfaces: tuple[float, ...] | None
    smooth_order: bool
    coordinate: Coordinate | None
    notes: list[str]  # for the command line to show
    states: dict[str, str]  # the reactant, the products and the rest, also where the method sees only the first
    products: int
    may_build_order: bool  # if the user's is missing or misleads
    judges_order: bool  # whether the method follows the user's order parameter, and that is one of the positions


def build_sampling(table: Mapping[str, Any], states: Mapping[str, str], variables: Variables) -> Sampling:
    section = checked(SamplingSection, {key: value for key, value in table.items() if key not in METHODS}, "sampling")
    if section.method not in METHODS:
        raise InputError(
            f"there is no method '{section.method}'. {suggest(section.method, METHODS)}", "sampling.method"
        )
    own = {name: checked(entry.settings, table.get(name, {}), f"sampling.{name}") for name, entry in METHODS.items()}
    if METHODS[section.method].needs_products:
        ordered, products = _ordered_states(section, states)
    elif section.reactant in states:
        ordered, products = {section.reactant: states[section.reactant]}, 0
    else:
        raise InputError(
            f"there is no state '{section.reactant}'. {suggest(section.reactant, states)}", "sampling.reactant"
        )

    pushes = METHODS[section.method].needs_gradient  # and so has windows in place of interfaces
    with blame("sampling.order"):
        order = None if section.order is None else variables.number(section.order)
        coordinate = build_coordinate(variables, order) if pushes and order is not None else None
    listed = None if section.interfaces == "auto" or pushes else list(section.interfaces)
    values = [interface for interface in listed or () if not isinstance(interface, str)]
    if any(high <= low for low, high in itertools.pairwise(values)):
        raise InputError("the values must rise from the reactant to the product. Sort them.", "sampling.interfaces")
    needs_order = METHODS[section.method].needs_order
    # Interfaces, a cap and a bias are in units of the user's own order parameter.
    in_units = (getattr(own[section.method], key, None) for key in ("cap", "cbmc_bias"))
    in_own_terms = listed is not None or any(value is not None for value in in_units)
    may_build = METHODS[section.method].builds_order and section.search is not False and not in_own_terms
    if order is None and needs_order and (listed is None or values) and not may_build:
        raise InputError("name a variable that rises from the reactant to the product.", "sampling.order")

    interfaces = None if listed is None else tuple(values)
    smooth = listed is None or len(values) == len(listed)
    if needs_order and order is not None:
        refuse_values_in_degrees(variables, order, values, "sampling.interfaces")
    if order is not None and (surface := getattr(own[section.method], "surface", None)) is not None:
        refuse_values_in_degrees(variables, order, [surface], f"sampling.{section.method}.surface")
    progress = order
    if needs_order and listed and not smooth:
        with blame("sampling.interfaces"):
            progress = interface_index(variables, listed, order)
        refuse_degrees(variables, [("sampling.interfaces", one) for one in listed if isinstance(one, str)])
        interfaces = tuple(map(float, range(len(listed))))
    gauge = build_gauge(variables, ordered, products, progress)
    refuse_degrees(variables, [(f"states.{name}", text) for name, text in ordered.items()])
    notes = examine_states(variables, ordered, products, order if needs_order and smooth else None)
    if needs_order and listed and not smooth:
        notes += examine_interfaces(variables, listed, order)
    if not products and len(states) > 1:
        ordered, products = _ordered_states(section, states)
    judged = needs_order and progress is not None and not variables.uses_velocities(progress)
    return Sampling(
        section, own[section.method], gauge, interfaces, smooth, coordinate, notes, ordered, products, may_build, judged
    )


def _ordered_states(section: SamplingSection, states: Mapping[str, str]) -> tuple[dict[str, str], int]:
    """The reactant, the products and then the rest; and the number of products."""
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
    """Interfaces that all lie behind a start in the reactant mean that the order parameter falls."""
    interfaces = sampling.interfaces or ()
    if sampling.smooth_order and len(interfaces) > 1 and start_order > interfaces[-1]:
        raise InputError(
            f"the starting structure, at {start_order:.4g}, is already past the last interface. "
            "The order parameter must rise from the reactant to the product: negate it if it falls.",
            "sampling.interfaces",
        )


def build_channels(texts: Mapping[str, str], variables: Variables) -> Channels:
    conditions = []
    for name, text in texts.items():
        with blame(f"channels.{name}"):
            conditions.append(variables.condition(text))
            refuse_degrees(variables, [(f"channels.{name}", text)])
            if name == OTHER:
                raise InputError("this name stands for paths in no channel. Choose another.")
            if variables.uses_velocities(conditions[-1]):
                raise InputError("a channel is told by positions alone. Remove ddt().")
    return Channels(tuple(texts), variables.kernel(conditions)) if texts else Channels()
