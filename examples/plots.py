"""Draw the README's map, docs/images/upzoning.png: where to upzone, and what that does to rents."""

from pathlib import Path

import rbsm_opt as rb

best = rb.optimize(rb.load("models/region"), "models/region/policies/upzoning.toml")
figure = rb.report.figures(best)["map of decisions"]  # an ordinary matplotlib figure
titles = "More homes allowed", "Change in yearly rent, dollars"
for text, title in zip(figure.texts, titles, strict=True):
    text.set_text(title)

path = Path("docs/images/upzoning.png")
path.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(path, dpi=110)
print(f"Wrote {path}")
