"""The teacher values the sea view most. Who gets it depends on whether wealth matters."""

import rbsm_opt as rb

market = rb.load("models/sea-view")

for form in ("linear", "log"):
    result = market.replace(utility={"form": form}).solve()
    winner = result.allocation.query("good == 'sea-view'")["buyer"].iloc[0]
    low, high = result.prices.loc["sea-view"]
    print(f"Under {form} utility the {winner} gets the sea view, for between {low:.2f} and {high:.2f}.")

print("\nThe chain that sets its minimum price under log utility:")
print(result.chain("sea-view"))
print("\nThe student buys nothing, yet each unit of the student's wealth raises minimum prices by:")
print(result.wealth_effects("student").to_string())
