import math

import mdtraj
import numpy as np
import pytest
from expressions import EXPRESSIONS, POINTS, by_openmm, system_of
from hypothesis import given, settings

from openmm_rare import InputError, Study, particle_in_potential
from openmm_rare._cv.classifier import BROKEN, NO_STATE, REACTANT
from openmm_rare._cv.regions import build_classifier, interface_index
from openmm_rare._cv.variables import Variables


def value(text, positions=((0.0, 0.0, 0.0),), velocities=None, box=None, condition=False, **named):
    """By both evaluators, which must agree."""
    positions = np.array(positions, dtype=float)
    velocities = np.zeros_like(positions) if velocities is None else np.array(velocities, dtype=float)
    variables = Variables(named, *positions.shape, box)
    kernel = variables.kernel([(variables.condition if condition else variables.number)(text)])
    (one,), (many,) = (
        kernel.one(positions, velocities),
        kernel.many(np.array([positions] * 2), np.array([velocities] * 2)),
    )
    assert many == pytest.approx([one, one], rel=1e-12, abs=1e-12, nan_ok=True)
    return one


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2^3^2", 512),
        ("2**3", 8),
        ("-2^2", -4),
        ("2^-1*4", 2),
        ("8/4/2 - 1 - 1", -1),
        ("step(0) + select(0, 5, 7)", 8),
        ("90*deg - pi/2", 0),
        ("a*b; b = 3; a = b + 1", 12),
        ("angular_distance(3, -3)", 2 * math.pi - 6),
        ("angular_distance(0.5, 1 + 4*pi)", 0.5),
        ("floor((x + 49)/49)", 1),
    ],
)
def test_algebra(text, expected):
    assert value(text) == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        ("0 < x < 1", True),
        ("0 < x < 0.4", False),
        ("x <= 0.5 and x >= 0.5 and x == 0.5", True),
        ("not x < 1 or x != 0.5", False),
        ("x > 1 and x > 2 or x > 0", True),
        ("x > 1 and (x > 2 or x > 0)", False),
    ],
)
def test_conditions(text, holds):
    assert value(text, [[0.5]], condition=True) == holds


def test_variables_may_use_each_other_in_any_order():
    assert value("first", [[2.0]], first="second + 1", second="x^2") == 5


@settings(max_examples=150)
@given(EXPRESSIONS, POINTS)
def test_values_and_derivatives_are_those_of_openmm(text, point):
    energy, forces = by_openmm(system_of([text]), point)
    velocity = [[0.3, -1.1, 0.7]]
    assert value(text, point) == pytest.approx(energy, rel=1e-9, abs=1e-9)
    assert value(f"ddt({text})", point, velocity) == pytest.approx(-np.vdot(forces, velocity), rel=1e-8, abs=1e-8)
    assert by_openmm(particle_in_potential(text, point[0]).system, point)[0] == pytest.approx(
        energy, rel=1e-9, abs=1e-9
    )


@pytest.mark.parametrize("box", [None, np.array([[2.0, 0, 0], [0.6, 2.2, 0], [-0.5, 0.7, 2.4]])])
def test_geometry_and_its_time_derivative_match_mdtraj(box):
    random = np.random.default_rng(0)
    positions, velocities = random.uniform(0, 0.6, (4, 3)), random.standard_normal((4, 3))
    whole = mdtraj.Trajectory(positions[None], None)
    if box is not None:
        positions = positions + random.integers(-2, 3, (4, 3)) @ box
    for text, expected in {
        "distance(0, 2)": mdtraj.compute_distances(whole, [[0, 2]]),
        "angle(0, 1, 3)": mdtraj.compute_angles(whole, [[0, 1, 3]]),
        "dihedral(0, 1, 2, 3)": mdtraj.compute_dihedrals(whole, [[0, 1, 2, 3]]),
        "position_y(2)": positions[2, 1],
    }.items():
        assert value(text, positions, box=box) == pytest.approx(expected.item(), abs=1e-5)
        ahead, behind = (value(text, positions + step * velocities, box=box) for step in (1e-6, -1e-6))
        assert value(f"ddt({text})", positions, velocities, box) == pytest.approx((ahead - behind) / 2e-6, rel=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "unknown function"),
        ("distanse(0, 1)", "Did you mean 'distance'"),
        ("distance(0, 9)", "from 0 to 3"),
        ("distance(1, 1)", "same atom"),
        ("angle(0, 1)", "takes 3"),
        ("ddt(ddt(distance(0, 1)))", "accelerations"),
        ("x", "unknown name"),
        ("1 +", "expected a value"),
        ("1 < 2", "a number is needed"),
        ("a; a = b; b = a", "in terms of itself"),
        ("9^9^9", "not a finite"),
        ("1/0", "not a finite"),
        ("sqrt(-1)", "not a finite"),
        ("(" * 500 + "1" + ")" * 500, "nests"),
        ("+".join(["1"] * 5000), "too many terms"),
    ],
    ids=lambda text: text[:24],
)
def test_bad_expressions_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        Variables({}, 4, 3).number(text)


@pytest.mark.parametrize(
    ("r", "speed", "state"),
    [
        (1.12, 0, "A"),
        (1.12, 2.44, "A"),
        (1.12, -2.44, "A"),
        (1.12, 2.46, None),
        (1.2, 0, None),
        (1.62, 2.4, "B"),
        (1.62, -2.5, None),
    ],
)
def test_low_barrier_states_depend_on_the_speed_of_the_bond(r, speed, state):
    """At a minimum of the well the limit is speed^2 / 4 = 1.5, a speed of 2.449."""
    job = Study.from_file("dimer-low-tis")._job
    positions, velocities = job.start.positions.copy(), np.zeros((9, 2))
    along, across = np.array([0.6, 0.8]), np.array([0.8, -0.6])
    positions[1] = positions[0] + r * along
    velocities[0], velocities[1] = 5.0, 5.0 + speed * along + 3 * across  # neither drift nor spin counts
    order, code = job.physics.classifier.read(positions, velocities)
    assert order == pytest.approx(r)
    assert (None, "A", "B")[code] == state


def classifier_of(states, order="x"):
    variables = Variables({}, 1, 1)
    return build_classifier(variables, states, 1, variables.number(order))


def test_a_value_that_is_not_finite_marks_the_frame():
    classifier = classifier_of({"A": "sqrt(x) < 1", "B": "x > 3"})
    assert [classifier.read(np.array([[x]]), np.zeros((1, 1)))[1] for x in (0.5, 2, -1)] == [REACTANT, NO_STATE, BROKEN]


def test_overlapping_states_are_refused_where_they_overlap():
    with pytest.raises(InputError, match="two of the states"):
        classifier_of({"A": "x < 1", "B": "x > 0"}).read(np.array([[0.5]]), np.zeros((1, 1)))


@pytest.mark.parametrize(
    ("reactant", "reversible"),
    [
        ("x < 0", True),
        ("ddt(x^2)^2 < x", True),
        ("abs(ddt(x)) < 1", True),
        ("ddt(x) < 1", False),
        ("(ddt(x) + 1)^2 < 1", False),
    ],
)
def test_a_classifier_knows_whether_reversal_can_change_it(reactant, reversible):
    assert classifier_of({"A": reactant, "B": "x > 9"}).reversible == reversible


def test_mixed_interfaces_become_one_nested_order():
    variables = Variables({}, 1, 2)
    kernel = variables.kernel([interface_index(variables, [0.0, 2.0, "y > 1"], variables.number("x"))])
    points = {(-1, 0): -1, (0.5, 0): 0.25, (7, 0): 1, (-1, 2): 2}
    assert {point: kernel.one(np.array([point], float), np.zeros((1, 2)))[0] for point in points} == points
