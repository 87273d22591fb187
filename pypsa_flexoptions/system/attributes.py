"""What this package does with each input of PyPSA's components.

A test fails for an input that is not classed here. Until it is, stored results count it as one
that matters.
"""

from __future__ import annotations

from typing import Any

import pandas as pd

# Limits and costs that hold day ahead, under exercise and in real time, as far as docs/limits.md
# does not refuse them for a buyer or a seller.
_HONOURED = """
    name active bus bus0 bus1 carrier sign v_nom
    p_nom p_nom_mod p_nom_extendable p_nom_min p_nom_max p_nom_set
    s_nom s_nom_mod s_nom_extendable s_nom_min s_nom_max s_nom_set
    e_nom e_nom_mod e_nom_extendable e_nom_min e_nom_max e_nom_set
    capital_cost overnight_cost discount_rate fom_cost lifetime length
    p_min_pu p_max_pu p_set e_sum_min e_sum_max marginal_cost marginal_cost_quadratic efficiency
    rate0 rate1 committable start_up_cost shut_down_cost stand_by_cost min_up_time min_down_time
    ramp_limit_up ramp_limit_down ramp_limit_start_up ramp_limit_shut_down
    maintainable maintenance_duration maintenance_pu maintenance_events
    e_min_pu e_max_pu e_cyclic e_set marginal_cost_storage standing_loss spill_cost inflow max_hours
    p_dispatch_set p_store_set state_of_charge_set cyclic_state_of_charge
    efficiency_store efficiency_dispatch
    x r s_max_pu num_parallel v_ang_max tap_ratio tap_side tap_position
    phase_shift phase_shift_min phase_shift_max
    r_per_length x_per_length vsc vscr tap_neutral tap_step
    co2_emissions carrier_attribute sense constant
    Line.type Transformer.type GlobalConstraint.type
"""
# Honoured too. Rolling horizons overwrite them window by window, so no checksum covers them.
_INITIAL = "p_init up_time_before down_time_before e_initial state_of_charge_initial"
# No part of PyPSA's linear optimisation.
_IRRELEVANT = """
    type control q_set weight build_year terrain_factor g b v_ang_min color nice_name
    Bus.x Bus.y unit location v_mag_pu_set v_mag_pu_min v_mag_pu_max
    f_nom c_per_length i_nom mounting cross_section references v_nom_0 v_nom_1 pfe i0
    tap_min tap_max
    geometry component idx ShuntImpedance.bus ShuntImpedance.sign ShuntImpedance.active
"""
# They need investment periods, or put a link's payments in another snapshot than its dispatch.
_REFUSED = """
    max_growth max_relative_growth investment_period
    e_initial_per_period e_cyclic_per_period
    state_of_charge_initial_per_period cyclic_state_of_charge_per_period
    delay cyclic_delay delay0 cyclic_delay0 delay1 cyclic_delay1
"""
_CLASSES = {
    attr: kind
    for kind, attrs in {
        "honoured": _HONOURED,
        "initial": _INITIAL,
        "irrelevant": _IRRELEVANT,
        "refused": _REFUSED,
    }.items()
    for attr in attrs.split()
}


def class_of(component: str, attr: str) -> str | None:
    return _CLASSES.get(f"{component}.{attr}") or _CLASSES.get(attr)


def inputs_of(c: Any) -> pd.Index:
    """The input attributes in PyPSA's table for the components `c`."""
    return c.defaults.index[c.defaults["status"].astype(str).str.startswith("Input")]


def covered(c: Any) -> pd.Index:
    """The inputs whose change makes stored results stale."""
    inputs = inputs_of(c)
    return inputs[[class_of(c.name, attr) not in ("irrelevant", "initial") for attr in inputs]]
