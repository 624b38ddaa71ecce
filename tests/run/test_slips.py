"""Physical slips, and input beyond the stated limits, are refused before any dynamics."""

import pytest
from support import WELL, changed

from openmm_rare import InputError, Study
from openmm_rare._config.description import description

PLANE = changed(WELL, system={"potential": "x^4 - 2*x^2 + y^2", "start": [-1.0, 0.0]})
CHAIN = changed(
    WELL,
    system={"model": "lj-cluster", "particles": 4, "dimensions": 3},
    variables={"phi": "dihedral(0, 1, 2, 3)", "r": "distance(0, 1)"},
    states={"A": "r < 2", "B": "r > 3"},
    sampling={"order": "r"},
)
HELIX = " + ".join(f"step(0.5 - angular_distance(dihedral({n}, {n + 1}, {n + 2}, {n + 3}), -1))" for n in range(12))


@pytest.mark.parametrize(
    ("tables", "key", "message"),
    [
        (changed(WELL, states={"A": "x < 0.1", "B": "x > -0.1"}), "states", "A and B overlap, as at x = "),
        (changed(WELL, states={"A": "x < 0.5001", "B": "x > 0.5"}), "states", "as at x = 0.5"),
        (changed(WELL, states__B="x < -2"), "states", "A and B overlap"),
        (changed(WELL, states={"A": "x < -0.9", "B": "0.5 < x < 1", "C": "x > 0.9"}), "states", "B and C overlap"),
        (changed(PLANE, states={"A": "(x+1)^2 + y^2 < 1.5", "B": "(x-1)^2 + y^2 < 1.5"}), "states", "x = .*, y = "),
        (changed(PLANE, states={"A": "x < 0.1", "B": "x > -0.1 - y^2"}), "states", "overlap"),
        (changed(CHAIN, states__B="r > 1.9"), "states", "as at r = 1.9"),
        (changed(WELL, sampling__order="-x"), "sampling.order", "0.9 or more in A to -0.9 or less .* Negate"),
        (changed(CHAIN, sampling__order="1/r"), "sampling.order", "Negate"),
        (changed(PLANE, sampling__order="(x - 1)^2 + y^2", states__B="0.9 < x < 1.1"), "sampling.order", "Negate"),
        (changed(CHAIN, channels={"up": "phi > 40"}), "channels.up", "radians"),
        (changed(CHAIN, sampling__interfaces=[2.1, "phi > 60"]), "sampling.interfaces", "radians"),
        (changed(CHAIN, states__B="r > 3 and 40 < phi < 80"), "states.B", r"60\*deg"),
        (changed(CHAIN, states__B="r > 3 and abs(phi - 60) < 20"), "states.B", "radians"),
        (changed(CHAIN, states__B="(phi - 60)^2 + (angle(0, 1, 2) - 110)^2 < 400"), "states.B", "radians"),
        (changed(CHAIN, variables__d="angular_distance(phi, -80)"), "variables", "given -80"),
        (changed(CHAIN, sampling={"order": "phi", "interfaces": [-1, 30]}), "sampling.interfaces", "value 30"),
        (
            changed(CHAIN, sampling={"method": "reactive-flux", "order": "cos(phi)", "reactive-flux": {"surface": 40}}),
            "sampling.reactive-flux.surface",
            "value 40",
        ),
        (changed(CHAIN, states__B="phi > 60°"), "states.B", r"60\*deg"),
        (changed(CHAIN, states__B="r > 3 nm"), "states.B", "bare"),
        (changed(CHAIN, states__B="r > 3 AND r < 4"), "states.B", "'and' or 'or'"),
        (changed(CHAIN, states__B="r > 3,5"), "states.B", "decimal point"),
        (changed(WELL, sampling__interfaces=list(range(1001))), "sampling.interfaces", r"\.\.\.\] will.*1000 items"),
        (changed(WELL, sampling__order="x" + " " * 20_000), "sampling.order", "longer than 20000"),
        (changed(WELL, variables={f"v{n}": f"v{n + 1}" for n in range(5000)}), "variables.v", "too many terms"),
        (changed(WELL, system__potential="x^2 + 9^9^9"), "system", "finite"),
        (changed(WELL, variables={"a": "exp(exp(exp(9)))"}), "variables.a", "finite"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_slip_is_refused(tables, key, message):
    with pytest.raises(InputError, match=message) as caught:
        Study.from_settings(**tables)
    assert caught.value.key.startswith(key)


@pytest.mark.parametrize(
    "tables",
    [
        changed(WELL, states={"A": "x <= 0", "B": "x >= 0"}),
        changed(PLANE, states={"A": "x + y <= 0", "B": "x + y >= 0"}),
        changed(WELL, sampling__order="-abs(x - 0.9)"),
        changed(PLANE, sampling__interfaces=[-0.8, "x > -0.5 or y > 1", "x > 0", "x > 0 and y^2 < 1"]),
        changed(CHAIN, states__B="r > 3 and -180 <= phi/deg < -30"),
        changed(CHAIN, states__B="r > 3 and -pi <= phi < 2*pi and angular_distance(phi, 300*deg) < 1"),
        changed(CHAIN, system__particles=16, states__B=f"r > 3 and {HELIX} >= 11"),
        changed(CHAIN, sampling={"order": "phi*180/pi", "interfaces": [-170, 30]}),
    ],
)
def test_what_only_looks_like_a_slip_is_taken(tables):
    assert "warning" not in description(Study.from_settings(**tables)._job)


@pytest.mark.parametrize(
    ("states", "note"),
    [
        ({"A": "r < 2", "B": "distance(1, 2) < 0.5"}, "A and B overlap"),
        ({"A": "1 < r < 1.3", "B": "2 < distance(1, 0) < 3"}, "A and B overlap"),
        ({"A": "r < 2", "B": "r > 3 and 200*deg < phi < 260*deg"}, "B seems to hold nowhere"),
    ],
)
def test_what_may_be_a_slip_is_only_noted(states, note):
    job = Study.from_settings(**changed(CHAIN, states=states))._job
    assert f"warning: {note}" in description(job)
    assert job.warnings == []


@pytest.mark.parametrize("interfaces", [["x > -0.2", "x > -0.6"], [-0.8, "x > 0 and y < 1", -0.3]])
def test_conditions_that_are_out_of_order_are_noted(interfaces):
    job = Study.from_settings(**changed(PLANE, sampling__interfaces=interfaces))._job
    assert f"{interfaces[-1]!r} is met before {interfaces[-2]!r}" in description(job)
