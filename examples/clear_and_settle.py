"""One day, from clearing to settlement, with a page of plots.

python examples/clear_and_settle.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt

import pypsa_flexoptions as fo

n = fo.examples.demo(days=1)  # your own network here
fo.add_flexibility_options(n, deliverability=True)
n.optimize(log_to_console=False)
print("Broken limits:", len(fo.audit(n)))

cleared = fo.results(n)
rt = fo.simulate_real_time(n, n.generators_t["actual"])
settlement = fo.settle(n, rt)
print(f"Expected cost {cleared.expected_cost:,.0f}, and in the event {rt.cost.item():,.0f}")
print(settlement.cash_flows.round().to_string())

figure, axes = plt.subplots(2, 2, figsize=(14, 8), layout="constrained")
plots = cleared.plot_schedule, cleared.plot_prices, cleared.plot_sold, settlement.plot_cash_flows
for plot, ax in zip(plots, axes.flat, strict=True):
    plot(ax)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "one_day.png")
