"""One energy-only day of RTS-GMLC in Prescient. It runs in Prescient's own environment:

    python prescient_day.py RTS_DATA SCRATCH DAY MINUTES

Prescient 2.2.3 needs CBC on the path; it ran with numpy 1.26, pandas 2.1 and Pyomo 6.7.
"""

import shutil
import sys
from pathlib import Path

import pandas as pd


def prepare(data, scratch):
    """A copy without reserves, with the names that Prescient opens and our initial state."""
    copy = Path(shutil.copytree(data, scratch / "RTS_Data"))
    source, series = copy / "SourceData", copy / "timeseries_data_files"
    (source / "reserves.csv").unlink(missing_ok=True)
    pointers = pd.read_csv(source / "timeseries_pointers.csv").query("Category != 'Reserve'")
    files = {file.name.lower(): file.relative_to(series) for file in series.glob("*/*.csv")}
    pointers["Data File"] = [
        f"../{series.name}/{files[Path(file).name.lower()]}" for file in pointers["Data File"]
    ]
    pointers.to_csv(source / "timeseries_pointers.csv", index=False)
    units = pd.read_csv(source / "gen.csv", index_col=0)
    runs = units["Unit Type"] != "CT"
    output = (units["PMin MW"] + units["PMax MW"]) / 2 * runs
    state = pd.DataFrame([runs.map({True: 100, False: -100}), output, 0 * output])
    state.to_csv(source / "initial_status.csv", index=False)
    return source


if __name__ == "__main__":
    from prescient.simulator import Prescient

    data, scratch, day, minutes = Path(sys.argv[1]), Path(sys.argv[2]), *sys.argv[3:]
    Prescient().simulate(
        data_path=str(prepare(data, scratch)),
        input_format="rts-gmlc",
        output_directory=str(scratch / "out"),
        start_date=day,
        num_days=1,
        simulate_out_of_sample=True,
        run_sced_with_persistent_forecast_errors=True,
        ruc_horizon=36,
        ruc_mipgap=0.01,
        sced_frequency_minutes=int(minutes),
        sced_horizon=60 // int(minutes),
        reserve_factor=0.0,
        price_threshold=2000,
        deterministic_ruc_solver="cbc",
        sced_solver="cbc",
        disable_stackgraphs=True,
    )
