"""All that steps on rows remember, and what follows from that and the optimizer's arguments."""

import math
from collections.abc import Mapping
from typing import Any

from zo_precond.optim.engine.state import State
from zo_precond.optim.rows.bands import ESTIMATES, QUERY_PASSES, Band, Bands
from zo_precond.optim.rows.estimate import Jacobian
from zo_precond.optim.rows.length import Length
from zo_precond.optim.rows.move import Usual
from zo_precond.optim.rows.preconditioner import Moments
from zo_precond.optim.rows.probing.survey import Surveyed
from zo_precond.optim.rows.search import Search
from zo_precond.optim.rows.tokens import COPIES_PER_TOKEN

# As a share of a layer's typical output, which is about 0.4 of its root mean square.
ALPHA = 0.05
ROUNDS_BY_VALUE = 4


class Memory:
    def __init__(self, options: Mapping[str, Any], state: State) -> None:
        self.options, self._state = options, state
        self.rows = Surveyed(**state.recall("rows"))
        self.bands = Bands(**state.recall("bands"))
        self.jacobian = Jacobian(**state.recall("jacobian"))
        self.moments = Moments(**state.recall("moments"))
        self.usual = Usual(**state.recall("usual"))
        self.length = Length(**state.recall("length"))
        self.search = Search(**state.recall("search"))

    def keep(self) -> None:
        names = "rows", "bands", "jacobian", "moments", "usual", "length", "search"
        self._state.remember(**{name: getattr(self, name) for name in names})

    def follow(self, rows: Surveyed) -> None:
        """Take in a survey. What was measured by another kind of probe does not carry over."""
        if rows.guides != self.rows.guides:
            self.bands, self.usual = Bands(), Usual()
            self.start_anew()
        self.rows = rows

    def start_anew(self) -> None:
        """J and the length were those of another σ."""
        self.jacobian, self.length = Jacobian(), Length(backoff=self.length.backoff)

    @property
    def is_search(self) -> bool:
        return bool(self.options["discrete"] or self.search.steps)

    @property
    def alpha(self) -> float:
        usual = self.search.alpha(len(self.sizes)) if self.is_search and self.sizes else ALPHA
        given = self.options["alpha"]
        return (usual if given == "auto" else given) * self.length.backoff

    @property
    def sizes(self) -> dict[int, float]:
        """σ, for each layer below the head."""
        known, weights = self.rows.known().items(), self.bands.weights
        sizes = {key: x.size * weights[x.band] for key, x in known if x.band is not None}
        if not (self.is_search and sizes):
            return sizes
        factors = self.search.depth_factors(len(sizes))
        return {key: sizes[key] * factor for key, factor in zip(sizes, factors, strict=True)}

    @property
    def rounds(self) -> int:
        return self.options["directions"] or (1 if self.rows.guides else ROUNDS_BY_VALUE)

    @property
    def used_bands(self) -> list[int]:
        return sorted({x.band for x in self.rows.known().values() if x.band is not None})

    @property
    def estimates_left(self) -> int:
        is_off = self.options["preconditioner"] == "none" or self.options["num_samples"] == 0
        has_one_band = bool(self.rows.layers) and len(self.used_bands) < 2
        return 0 if is_off or has_one_band else ESTIMATES - self.bands.estimates

    def named_bands(self) -> list[Band]:
        known, bands = self.rows.known().values(), self.bands
        return [
            Band([x.name for x in known if x.band == band], curvature, error, bands.weights[band])
            for band, (curvature, error) in bands.found.items()
        ]

    def most_passes(self) -> int:
        is_first, estimates = not self.rows.layers, self.estimates_left
        # A first step may turn out to have copies. It also has the survey, and a check of them.
        cost = COPIES_PER_TOKEN if is_first and self.options["directions"] else self.rows.probe_cost
        look = 1 + self.rounds * cost
        passes = 2 * is_first + self.rows.part_of_pass + look
        if self.is_search:
            return math.floor(passes)
        if not estimates:
            return math.floor(passes) + self.length.passes
        return math.floor(passes + look) + estimates * (1 + QUERY_PASSES) + Length().passes
