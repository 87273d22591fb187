"""Flexibility Options for PyPSA: clear them with energy, re-dispatch, settle and compare."""

from importlib.metadata import version

from pypsa_flexoptions import examples, products
from pypsa_flexoptions.errors import InputError, NoResultsError, SolveError
from pypsa_flexoptions.files import read_table
from pypsa_flexoptions.forecasts.calibration import calibration
from pypsa_flexoptions.forecasts.triggers import (
    triggers_from_ensemble,
    triggers_from_history,
    triggers_from_quantiles,
)
from pypsa_flexoptions.plugin.api import (
    add_flexibility_options,
    add_imbalance_reserves,
    add_product,
    remove_design,
)
from pypsa_flexoptions.plugin.hook import extra_functionality
from pypsa_flexoptions.plugin.ledger import settle
from pypsa_flexoptions.plugin.operating_limits import add_operating_limits
from pypsa_flexoptions.plugin.results import audit, results
from pypsa_flexoptions.plugin.sample import sample_actuals
from pypsa_flexoptions.plugin.simulate import simulate_real_time
from pypsa_flexoptions.plugin.statistics import cash_flows
from pypsa_flexoptions.products import Product
from pypsa_flexoptions.real_time.settings import RollingDispatch
from pypsa_flexoptions.report.page import write_report
from pypsa_flexoptions.study.compare import compare
from pypsa_flexoptions.study.designs import MarketDesign
from pypsa_flexoptions.study.laws import check_product
from pypsa_flexoptions.study.results import open_study
from pypsa_flexoptions.sweeps.results import open_sweep
from pypsa_flexoptions.sweeps.run import sweep

__version__ = version("pypsa-flexoptions")

__all__ = [
    "InputError",
    "MarketDesign",
    "NoResultsError",
    "Product",
    "RollingDispatch",
    "SolveError",
    "add_flexibility_options",
    "add_imbalance_reserves",
    "add_operating_limits",
    "add_product",
    "audit",
    "calibration",
    "cash_flows",
    "check_product",
    "compare",
    "examples",
    "extra_functionality",
    "open_study",
    "open_sweep",
    "products",
    "read_table",
    "remove_design",
    "results",
    "sample_actuals",
    "settle",
    "simulate_real_time",
    "sweep",
    "triggers_from_ensemble",
    "triggers_from_history",
    "triggers_from_quantiles",
    "write_report",
]
