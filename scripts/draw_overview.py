"""Draw the README's picture, docs/figures/overview.png, from a simulated market."""

from pathlib import Path

from matplotlib.figure import Figure

import panelvar as pv

TARGET = Path(__file__).resolve().parents[1] / "docs/figures/overview.png"


def main() -> None:
    returns = pv.simulate.market(assets=200, days=2500)["returns"].compute()
    models = ["hs250", "jumping", "gjr", "adaptive"]
    risk = pv.forecast(returns, models, 0.99, market=pv.market_activity(returns))
    stock = risk.sel(asset="SIM0003").isel(time=slice(-500, None))

    figure = Figure((11.6, 6.4), layout="constrained")
    figure.set_layout_engine("constrained", h_pad=0.1, w_pad=0.15)
    (first, second), (third, fourth) = figure.subplots(2, 2)
    figure.draw_without_rendering()  # so that the legends know how wide the axes are
    pv.plot.returns(stock, model="jumping", ax=first)
    pv.plot.value_at_risk(stock, model="adaptive", ax=second)
    pv.plot.universe(risk, model="adaptive", ax=third)
    pv.plot.comparison(risk, ax=fourth)
    figure.supxlabel("Simulated stocks", x=0.99, ha="right", size="small", color="#566170")
    figure.savefig(TARGET, dpi=130, metadata={"Software": None})


if __name__ == "__main__":
    main()
