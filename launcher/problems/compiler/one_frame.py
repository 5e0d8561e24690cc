"""A snapshot is a series of one frame, whose readings are known before the agents start.

So the launcher applies the agents' own rules and first stages to the template, and keeps only the
rows that are left. Any algorithm can solve that model.
"""

from dataclasses import dataclass, replace

import msgspec
import numpy as np
from scipy import sparse

from agents.arrays import Flags, Floats, Ints
from agents.equations.shares import UNUSED, Shares
from agents.estimation.estimate import Estimate
from agents.estimation.islands import find_islands
from agents.numerics.normalised_residuals import outlier_threshold
from agents.tree.conversation import alone, played
from launcher.grid.model import Grid
from launcher.inputs.meters.readings import LINEAR, Readings
from launcher.problems.compiler.area_rules import whole_metering
from launcher.problems.compiler.equations import Equations, first_extra_row
from launcher.problems.compiler.formulation import Formulation
from launcher.problems.compiler.network import Network
from launcher.problems.compiler.partial import Gaps, find_gaps, with_pins
from launcher.problems.compiler.template import Template, compile_template

# Where terms cancel, less than this share of them is rounding error and no coefficient.
CANCELLED = 1e-13


@dataclass(frozen=True, eq=False)
class OneFrame:
    # The readings that were given, and then the pseudo-measurements that are needed.
    readings: Readings
    formulation: Formulation
    shares: Shares
    threshold: float
    gaps: Gaps | None
    # For each reading: whether it is lost in noise, and whether it rests on unobserved buses.
    faint: Flags
    dropped: Flags
    # A node of each section whose voltage to the earth is assumed.
    unearthed: Ints


def compile_frame(
    grid: Grid,
    readings: Readings,
    zero_injections: bool = False,
    pseudo: float | None = None,
    partial: bool = False,
) -> OneFrame:
    """The grid's switches and taps must stand as the frame has them."""
    live, count = np.flatnonzero(readings.live(grid)), len(readings)
    template = compile_template(
        Network(grid, [], []), readings.take(live), live, readings.sigmas, zero_injections, pseudo
    )
    metering, closed, values = whole_metering(template), template.formulation, readings.values
    batch = values[None]
    estimate = Estimate(alone(), closed.model, closed.start, closed.model.size, metering, batch)
    played(find_islands(estimate, closed.angles))
    choice, references, before = metering.choice(batch), estimate.held[0], estimate.present[0]
    given = choice.given[0, :-1]
    is_linear = np.isin(readings.kinds, LINEAR).all() and not grid.low.any()
    if pseudo is not None and is_linear and not given[count:].any():
        return compile_frame(grid, readings, True, None, partial)  # the same estimate, but linear
    gaps = find_gaps(estimate, closed) if partial and before.any() else None
    present, rows = estimate.present[0], estimate.rows

    flat, free = closed.flat.copy(), closed.free.copy()
    flat[closed.free], free[closed.free] = estimate.state.z[0], ~references
    row_values, factors = metering.values(batch, choice), metering.factors(batch, choice)
    equations = _equations(template, estimate, row_values[0], factors[0])
    formulation = replace(closed, flat=flat, free=free).of(grid, equations)
    if gaps is not None:
        pinned = with_pins(formulation, estimate.held[0, ~references])
        formulation = formulation.of(grid, pinned)
    if rows.guesses is not None:
        guesses = np.pad(rows.guesses[0, present], (0, formulation.model.count - present.sum()))
        model = msgspec.structs.replace(formulation.model, guesses=guesses)
        formulation = replace(formulation, model=model)

    shares = metering.shares(values)
    listed = np.flatnonzero(given | (np.arange(len(given)) < count))
    pseudo_readings = template.roles.readings.take(listed[count:] - count + len(live))
    kept = shares.among(present, listed)
    return OneFrame(
        readings=readings.followed_by(pseudo_readings),
        formulation=formulation,
        shares=kept,
        threshold=outlier_threshold(int(before.sum())),
        gaps=gaps,
        faint=~given[listed],
        dropped=(shares.first_rows[listed] != UNUSED) & (kept.first_rows == UNUSED),
        unearthed=closed.equations.sites[template.rows.earthing[before[template.rows.earthing]]],
    )


def _equations(
    template: Template, estimate: Estimate, values: Floats, factors: Floats
) -> Equations:
    """Those that are present, with the frame's coefficients."""
    grid, entries, candidates = template.rows.grid, template.entries, template.rows.equations
    present, shape = np.flatnonzero(estimate.present[0]), (len(candidates.kinds), grid.size)
    terms = entries.constants * factors[entries.factors].prod(axis=1)
    phasors = entries.summed(terms, shape)
    phasors.data *= np.abs(phasors.data) > CANCELLED * entries.summed(np.abs(terms), shape).data
    phasors.eliminate_zeros()
    return Equations(
        kinds=candidates.kinds[present],
        sites=candidates.sites[present],
        sources=first_extra_row(grid) + np.arange(len(present)),
        values=values[present],
        sigmas=estimate.rows.sigmas[0, present],
        returns=candidates.returns[present],
        extra_rows=sparse.csr_array(phasors[present]),
        assumed=int((~candidates.metered[present]).sum()),
    )
