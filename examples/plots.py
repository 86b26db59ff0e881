"""Draw the README's plot, docs/images/prototype.png."""

from pathlib import Path

import rbsm_opt as rb
from rbsm_opt import report

result = rb.load("models/prototype").solve()
figure = report.figures(result)["location"]  # an ordinary matplotlib figure
figure.set_size_inches(7, 2.5)
figure.axes[0].set_xlabel("Households by zone and income, in the prototype's equilibrium")

path = Path("docs/images/prototype.png")
path.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(path, dpi=130)
print(f"Wrote {path}")
