"""Draw the README's picture from the table of peers: the fastest peer of each problem."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).parents[2] / "docs"
LONGEST = 3000


def main():
    table = (DOCS / "performance.md").read_text("utf-8").split("peers -->")[1]
    best = {}
    for line in table.replace("`", "").splitlines()[3:-1]:
        problem, _, _, peer, seconds, verdict = line.strip("| ").split(" | ")
        factor = float(re.search(r"[\d.]+", verdict.replace(",", ""))[0])
        row = factor, peer + "*" * ("projected" in seconds)
        best[problem] = min(best.get(problem, row), row)
    figure, axes = plt.subplots(figsize=(9, 0.24 * len(best) + 0.8), layout="constrained")
    for place, (factor, peer) in enumerate(best.values()):
        end = min(factor, LONGEST)
        axes.barh(place, end - 1, left=1, color="#2a6f97" if factor >= 1 else "#c1440e")
        label = f"{'… ' * (factor > end)}{factor:,.15g}× {peer}"
        axes.text(1.15 * max(end, 1), place, label, va="center", size=8)
    axes.set(xscale="log", xlim=(0.1, 300 * LONGEST), ylim=(len(best) - 0.4, -0.6))
    axes.set_xticks([0.1, 1, 10, 100, 1000], ["0.1", "1", "10", "100", "1,000"])
    axes.minorticks_off()
    axes.set_xlabel("times as fast as the fastest peer (* projected; … bar cut off)")
    axes.set_yticks(range(len(best)), best, size=8)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "pictures" / "speed.png", dpi=110)


if __name__ == "__main__":
    main()
