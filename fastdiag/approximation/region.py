"""Where a rational function must fit, and pieces of it on which functions are smooth."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastdiag.core.errors import FLAT, Unsuitable
from fastdiag.core.limits import EPS
from fastdiag.scalar.function import Function
from fastdiag.scalar.noise import noise
from fastdiag.spectrum.enclosure import Enclosure

_NODES = 17
_TAIL = np.linalg.inv(
    np.polynomial.chebyshev.chebvander(-np.cos(np.linspace(0, np.pi, _NODES)), _NODES - 1)
)[-3:].T
_BLIND_LEVELS = 8  # to which a callable is searched everywhere, on 17,408 points at the last
_START = np.sqrt([0.06, 0.23, 0.57])  # shares of a piece; no kink will lie just on such a cut
_MOST_PANELS = 600
_NARROWEST = 2.0**-60  # of the largest parameter
_JUMP = 2.0**-40  # a width over which only a jump or a pole moves f by much


class Region(NamedTuple):
    """Real intervals, as rows of `pieces`, or the angles of the boundary of an `outline`."""

    pieces: np.ndarray
    outline: Enclosure | None = None

    @classmethod
    def around(cls, outline: Enclosure) -> "Region":
        return cls(np.array([[-np.pi, np.pi]]), outline)

    @property
    def norm(self) -> float:
        """That in which an error on the region bounds the error at A."""
        return self.outline.norm if self.outline else 2

    @property
    def size(self) -> float:
        return float(np.abs(self.pieces).max())

    def points(self, panels: np.ndarray, count: int) -> np.ndarray:
        """So many Chebyshev points, with both ends, for each row of `panels`."""
        shares = np.sin(np.linspace(0, np.pi / 2, count)) ** 2
        lows, highs = panels.T[:, :, None]
        places = np.minimum(lows + (highs - lows) * shares, highs)
        return places if self.outline is None else self.outline.boundary(places)

    def distance(self, poles: np.ndarray) -> np.ndarray:
        """From real intervals it is exact. From an outline it is a lower bound."""
        if (outline := self.outline) is None:
            return np.abs(poles - np.clip(poles.real, *self.pieces.T[:, :, None])).min(axis=0)
        wide, tall = outline.capacity * (1 + outline.q), outline.capacity * (1 - outline.q)
        across, up = np.abs((poles - outline.center).real), np.abs((poles - outline.center).imag)
        scaled = (np.hypot(across / wide, up / tall) - 1) * min(wide, tall)
        return np.fmax(scaled, np.hypot((across - wide).clip(0), (up - tall).clip(0)))

    def panels(self, edges: np.ndarray) -> np.ndarray:
        """The pieces, cut at these parameters."""
        edges = np.union1d(edges, self.pieces)
        panels = np.stack([edges[:-1], edges[1:]], axis=1)
        inside = (panels[:, :1] >= self.pieces[:, 0]) & (panels[:, 1:] <= self.pieces[:, 1])
        return panels[inside.any(axis=1)]

    def cuts(
        self, edges: np.ndarray, rough: Callable[[np.ndarray], np.ndarray], blind: int = 0
    ) -> np.ndarray:
        """With the edges from halving each panel while it is `rough`, or for `blind` levels."""
        panels, found = self.panels(edges), [edges]
        while len(panels):
            lows, highs = panels.T
            narrowest = np.maximum(_NARROWEST * self.size, 16 * EPS * np.abs(lows))
            split = rough(panels) & (highs - lows > narrowest)
            middles = lows / 2 + highs / 2
            found += [lows[split], middles[split], highs[split]]
            if np.count_nonzero(split) > _MOST_PANELS:
                raise Unsuitable("f has too many features for a rational function")
            split |= blind > 0
            blind -= 1
            panels = np.stack([lows, middles, middles, highs], axis=1)[split].reshape(-1, 2)
        return np.unique(np.concatenate(found))

    def smooth(self, function: Function, accuracy: float) -> np.ndarray:
        """Edges between which f is a polynomial of low degree, up to `accuracy` or its rounding."""
        start = (self.pieces[:, :1] + np.diff(self.pieces) * _START).ravel()
        if self.outline is None:
            start = np.append(start, np.real(function.poles))
            start = self.clear_of(self.pieces[1:, 0] / 2 + self.pieces[:-1, 1] / 2, start)
        some = self.points(self.panels(start), _NODES)
        accuracy = max(accuracy, 4 * np.nan_to_num(noise(function, some, function(some))).max())

        def rough(panels: np.ndarray) -> np.ndarray:
            points = self.points(panels, _NODES)
            values = function(points)
            finite = np.isfinite(values)
            floor = 64 * EPS * np.abs(values).max(axis=1)
            # A sample is also off by the rounding of its argument, times the slope.
            slopes = np.median(np.abs(np.diff(values) / np.diff(points)), axis=1)
            floor += 8 * EPS * np.nan_to_num(slopes) * np.abs(points).max(axis=1)
            fine = np.abs(values @ _TAIL).max(axis=1) <= np.maximum(accuracy, floor)
            return finite.any(axis=1) & ~(fine & finite.all(axis=1))

        return self.cuts(start, rough, _BLIND_LEVELS * (not function.named))

    def clear_of(self, poles: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """With more edges, so that no panel is longer than its distance from the poles."""

        def rough(panels: np.ndarray) -> np.ndarray:
            first, middle, last = self.points(panels, 3).T
            nearest = np.abs(middle[:, None] - poles).min(axis=1, initial=np.inf)
            return np.abs(middle - first) + np.abs(last - middle) > nearest

        return self.cuts(edges, rough)

    def breaks(self, function: Function) -> list[float]:
        """The points of real intervals where f jumps, is infinite, or ceases to be defined."""
        found = function.real_singular_points()
        if not function.named:
            sizes = np.abs(values := function(self.points(self.pieces, 2**14)))
            if (values == values.flat[0]).all() and np.ptp(
                self.pieces
            ) > 1e-12 * self.size + 1e-280:
                raise Unsuitable(FLAT)
            typical = float(np.quantile(np.append(sizes[np.isfinite(sizes)], 0), 0.9))
            panels = self.panels(self.smooth(function, 1e-9 * typical))
            panels = panels[np.diff(panels)[:, 0] < _JUMP * self.size]
            moves = np.abs(np.diff(function(panels)))[:, 0]
            ends = panels[~(moves <= 1e-5 * typical), 1]
            for group in np.split(ends, 1 + np.flatnonzero(np.diff(ends) > 1e-9 * self.size)):
                if len(group) and all(abs(group[0] - one) > 1e-9 * self.size for one in found):
                    found.append(float(np.median(group)))
        return sorted(found)
