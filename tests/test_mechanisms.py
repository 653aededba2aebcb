"""Each way of choosing units, and each part of the stopping test, has a test that fails without it.

A mechanism is switched off by one edit to a copy of the source. If its test then passes, either the
mechanism is needless or it needs a better test.
"""

import pathlib
import shutil
import subprocess
import sys

import pytest

ROOT = pathlib.Path(__file__).parents[1]
SCALING, INVARIANCE = "reductions/test_scaling.py", "reductions/test_invariance.py"
OPTIMALITY, SCALES = "solvers/test_optimality.py", "cvxpy/test_scales.py"
UNITS = "derivatives/test_units.py"

# The source, the text in it, what replaces that; a file of tests, and the words that select one.
MECHANISMS = {
    "Ruiz's method": (
        *("reductions/equilibration.py", "carry[1] * lax.rsqrt(sizes)", "carry[1]"),
        *(INVARIANCE, "changes_nothing"),
    ),
    "balancing": (
        *("reductions/equilibration.py", "EVENER = 0.7", "EVENER = 0.0"),
        *(INVARIANCE, "changes_nothing"),
    ),
    "the choice between them": (
        *("reductions/equilibration.py", "after < EVENER * before", "after >= 0"),
        *(UNITS, "huge_curvature"),
    ),
    "units within a matrix": (
        *("reductions/automorphisms.py", "isinstance(block, Hermitian)", "False"),
        *(UNITS, "no_change and dense and matrices"),
    ),
    "units within a second-order cone": (
        *("reductions/automorphisms.py", "isinstance(block, SecondOrder)", "False"),
        *(UNITS, "no_change and dense and second"),
    ),
    "units within a power cone": (
        *("reductions/automorphisms.py", "isinstance(block, PowerBlock)", "False"),
        *(UNITS, "no_change and dense and power"),
    ),
    "units within an exponential cone": (
        *("reductions/automorphisms.py", "isinstance(block, ExponentialBlock)", "False"),
        *(UNITS, "no_change and dense and exponential"),
    ),
    "the cost that equalities cancel": (
        *("reductions/origin.py", "WORTHWHILE_REMAINDER = 0.125", "WORTHWHILE_REMAINDER = 0.0"),
        *(INVARIANCE, "cancelled"),
    ),
    "a mask in a sum of squares": (
        *("reductions/scaling.py", "largest > FAR_RATIO * ordinary", "False"),
        *(OPTIMALITY, "a_mask_excuses"),
    ),
    "no say for a huge cost": (
        *("reductions/scaling.py", "costs > FAR_RATIO * ordinary", "False"),
        *(OPTIMALITY, "a_mask_excuses"),
    ),
    "small units for a masked variable": (
        *("reductions/scaling.py", "if not is_bound.any():", "if True:"),
        *(OPTIMALITY, "a_mask_excuses"),
    ),
    "taking back a guess at masks": (
        *("driver/driver.py", "is_first & self.conditioning.has_masks", "False"),
        *(UNITS, "no_change and dense and exponential"),
    ),
    "little say for a far bound": (
        *("reductions/scaling.py", "if not layout.is_half_line.any():", "if True:"),
        *(SCALING, "far_bound"),
    ),
    "a small unit for its row": (
        *("reductions/scaling.py", "(b > LOOSEST * primal)", "False"),
        *(INVARIANCE, "bound"),
    ),
    "a price for a free epigraph": (
        *("reductions/epigraphs.py", "UNSEEN = 1e-3", "UNSEEN = 0.0"),
        *("cvxpy/test_sizes.py", "weight_of_zero_in_a_cone"),
    ),
    "a second pass": (
        *("solvers/loop.py", "MAX_REFITS = 6", "MAX_REFITS = 0"),
        *(OPTIMALITY, "price_between"),
    ),
    "its origin for x": (
        *("reductions/rescaling.py", "is_near & (most_x > 0)", "False"),
        *(UNITS, "no_change and dense and second"),
    ),
    "its origin for z": (
        *("reductions/rescaling.py", "jnp.where(lowers, most_z, jnp.inf)", "jnp.inf"),
        *(OPTIMALITY, "price_between"),
    ),
    "its levels": (
        *("driver/driver.py", "found.levels,", "footing.levels,"),
        *(SCALES, "geometric"),
    ),
    "a pass for a faint variable": (
        *("driver/driver.py", "UNCERTAIN = 1e-3", "UNCERTAIN = 2.0"),
        *(SCALES, "geometric"),
    ),
    "units for the derivative": (
        *("driver/driver.py", "ending.is_uneven & ~wants_pass", "False"),
        *(SCALES, "budget or covariance"),
    ),
    "no claim where a datum is lost": (
        *("solvers/stopping/judge.py", "jnp.maximum(error, is_lost)", "error"),
        *(OPTIMALITY, "price_between"),
    ),
    "the test by terms": (
        *("solvers/monitor.py", "jnp.maximum(self.residual, self.by_terms)", "self.residual"),
        *(OPTIMALITY, "excuse"),
    ),
    "the test in norm": (
        *("solvers/monitor.py", "jnp.maximum(self.residual, self.by_terms)", "self.by_terms"),
        *(OPTIMALITY, "runaway"),
    ),
    "a certificate by its terms": (
        *("solvers/stopping/certificates.py", "(exact / allowed**0.5)", "0"),
        *(OPTIMALITY, "plant or no_proof or no_ray"),
    ),
}


@pytest.mark.parametrize("name", MECHANISMS)
def test_the_edit_still_applies(name):
    source, text, *_ = MECHANISMS[name]
    assert (ROOT / "scpjax" / source).read_text().count(text) == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", MECHANISMS)
def test_a_test_fails_without(name, tmp_path):
    source, text, replacement, tests, words = MECHANISMS[name]
    for folder in ("scpjax", "tests"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    edited = tmp_path / "scpjax" / source
    edited.write_text(edited.read_text().replace(text, replacement))
    command = [sys.executable, "-m", "pytest", "-x", "--tb=line", f"tests/{tests}", "-k", words]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    # An edit that only made the code raise would prove nothing.
    assert run.returncode == 1 and "assert" in run.stdout.lower(), run.stdout
