# The public names. `__init__.py` reads this list, and loads each on first use.
from . import paper as paper
from . import plot as plot
from . import simulate as simulate
from ._archive.history import history as history
from ._archive.reading import open_archive as open_archive
from ._archive.verifying import verify as verify
from ._backtest.breaches import breaches as breaches
from ._backtest.comparison import compare as compare
from ._backtest.per_asset import backtest as backtest
from ._backtest.reading import read_forecasts as read_forecasts
from ._backtest.summary import pit_deviation as pit_deviation
from ._backtest.summary import summarize as summarize
from ._backtest.verdict import verdict as verdict
from ._checks.adjusting import adjust_prices as adjust_prices
from ._checks.checking import check_prices as check_prices
from ._checks.loading import read_bars as read_bars
from ._checks.loading import read_panel as read_panel
from ._checks.loading import read_prices as read_prices
from ._checks.loading import read_returns as read_returns
from ._errors import ArchiveError as ArchiveError
from ._errors import DataWarning as DataWarning
from ._errors import InputError as InputError
from ._estimators.detection import detect_jumps as detect_jumps
from ._estimators.garch import fit_garch as fit_garch
from ._estimators.integrated import integrated_variance as integrated_variance
from ._estimators.thresholds import (
    order_statistic_threshold as order_statistic_threshold,
)
from ._files.holdings.books import read_book as read_book
from ._files.holdings.books import read_positions as read_positions
from ._files.tables.announcements import read_announcements as read_announcements
from ._forecast.covariance import covariance as covariance
from ._forecast.forecasting import forecast as forecast
from ._jumps.cojumps import cojumps as cojumps
from ._jumps.events import jump_events as jump_events
from ._models.adaptive import Adaptive as Adaptive
from ._models.ewma import Ewma as Ewma
from ._models.filtered import Filtered as Filtered
from ._models.garch import Garch as Garch
from ._models.garch import Gjr as Gjr
from ._models.historical import Historical as Historical
from ._models.jumping import Jumping as Jumping
from ._models.pooled import Pooled as Pooled
from ._models.protocol import History as History
from ._models.protocol import Model as Model
from ._models.protocol import Scenarios as Scenarios
from ._models.shared_inputs import market_activity as market_activity
from ._panel.changes import changes as changes
from ._panel.changes import log_returns as log_returns
from ._portfolio.explaining import explain as explain
from ._portfolio.factors import factor_risk as factor_risk
from ._portfolio.risk import portfolio_risk as portfolio_risk
from ._portfolio.tomorrow import scenario_pnl as scenario_pnl
from ._portfolio.universe import joint_scenarios as joint_scenarios
from ._portfolio.what_if import what_if as what_if
from ._report.export import export as export
from ._report.page.writing import report as report
from ._update.rollback import rollback as rollback
from ._update.saving import save as save
from ._update.standing import check_limits as check_limits
from ._update.standing import stress_test as stress_test
from ._update.updating import update as update

__version__: str
