# Does the lead of options survive a larger battery and a better forecast?
#   pypsa-flexoptions run sweep.yaml
network: demo
days: 2
currency: $

market:
  sellers: all
  deliverability: true
  forecast_error: {solar: 0.03}

designs:
  - energy_only
  - flexibility_options
  - perfect_foresight

draws: 4

grid:
  scale.battery.capacity: [1, 3]
  market.forecast_error.wind: [0.05, 0.1]
