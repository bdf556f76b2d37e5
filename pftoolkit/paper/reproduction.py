"""Write the paper's four figures, and tables that check its words."""

from collections.abc import Iterator
from concurrent.futures import Future, as_completed
from pathlib import Path
from typing import Any

from tqdm import tqdm

from pftoolkit import plot
from pftoolkit.paper import claims
from pftoolkit.paper.runs import CHOICES, Replica, Rows, choice_rows, choice_table
from pftoolkit.support import checks
from pftoolkit.support.execution.forks import forked_workers
from pftoolkit.support.storage import atomic, reports
from pftoolkit.support.storage.reports import replacing_together

_N_REPLICAS = 10
_DPI = 200
# With more workers than this, the others would only wait for the one that draws.
_MOST_WORKERS = 3
_FILES = (
    *(f"figure{number}.{kind}" for number in (1, 2, 3, 4) for kind in ("png", "pdf")),
    *(f"{name}.{kind}" for name in ("claims", "choices") for kind in ("md", "csv")),
)
_CLAIMS_INTRO = """# The paper's claims

Written by `pftoolkit reproduce --seed {seed}`. Each number comes from {runs} independent runs of
the paper's protocol (3000 signal and 10000 noise trials, 1 % false alarm), with its jackknife
error. A verdict needs {sigmas:g} errors between the number and what the claim needs.

E is the efficiency averaged over the figures' amplitudes. A swap is the smaller of the two margins
when a pair of methods changes order. Circular counts as best if it leads or ties. Estimates are
for 336 SFTs, declination 45 deg and amplitude 4. A width is the rms scatter about the best straight
line, and A^2 is the mean of A+^2 and Ax^2. Circular PowerFlux estimates A^2 alone, so the rows
marked unlike set one of generalized II's two squares against it.

The average E hides what happens to the weakest sources toward the pole. Circular PowerFlux's h90,
the amplitude that it finds 90 % of the time, shows it. That is
{h90}.
A fit's sums are the independent ones among those of the data and those of its matrix.

"""
_CHOICES_INTRO = """# The choices that the paper leaves open

Written by `pftoolkit reproduce --seed {seed}`. Entries are h90, the amplitude h0 sqrt(T/S) found
90 % of the time at 1 % false alarm in 336 SFTs, with its standard error. Each row changes one
choice. Rows share their random numbers, so their differences are more precise than these errors.

"""


def _figures(replica: Replica) -> Iterator[tuple[str, Any]]:
    """The paper's four figures, each with its file's name."""
    # A bare Figure needs no backend, and leaves pyplot's state alone.
    from matplotlib.figure import Figure

    def axes(rows: int, columns: int, width: float, height: float) -> Any:
        return Figure(figsize=(width, height), layout="constrained").subplots(
            rows, columns, sharey=True
        )

    for name, panels in {
        "figure1": [(336, 0), (336, 90)],
        "figure2": [(336, 45), (672, 45)],
    }.items():
        left, right = axes(1, 2, 8.4, 3.5)
        for panel, ax in zip(panels, (left, right), strict=True):
            plot.efficiency(replica.curves[panel], ax=ax)
        left.get_legend().remove()
        right.set_ylabel("")
        yield name, left.figure
    yield "figure3", plot.amplitudes(replica.estimation, ax=axes(2, 3, 8.4, 5.9))
    left, right = axes(1, 2, 7.6, 4.1)
    plot.psi(replica.estimation, ax=left)
    yield "figure4", plot.psi(replica.corrected, ax=right)


def reproduce(folder: Path, seed: int) -> list[Path]:
    """Run the Monte Carlo and write its figures and tables. Returns their paths."""
    seed = checks.seed(seed)
    other_seeds = [(seed + i) % 2**63 for i in range(1, _N_REPLICAS)]
    with replacing_together(folder, _FILES) as unfinished, forked_workers(_MOST_WORKERS) as pool:
        # The figures take longest, so they go first.
        runs = [pool.submit(_run_and_draw, unfinished, seed)]
        runs += [pool.submit(Replica.run, each) for each in other_seeds]
        choices = [pool.submit(choice_rows, name, seed) for name in CHOICES]
        jobs: list[Future[Any]] = [*runs, *choices]
        for job in tqdm(as_completed(jobs), "Monte Carlo", len(jobs), False, disable=None):
            job.result()  # an error ends the run at once
        rows = choice_table(job.result() for job in choices)
        # A worker has made the imports that xarray leaves until they are needed.
        pool.submit(_write_tables, unfinished, [run.result() for run in runs], rows, seed).result()
    return [folder / name for name in _FILES]


def _run_and_draw(folder: Path, seed: int) -> Replica:
    from matplotlib import rc_context

    replica = Replica.run(seed)
    for name, figure in _figures(replica):
        # It is laid out once for both files, since that takes longer than drawing it.
        figure.set_dpi(_DPI)
        figure.get_layout_engine().execute(figure)
        figure.set_layout_engine(None)
        # Journals want TrueType fonts; without a date, the same seed gives the same bytes.
        for kind, metadata in {"png": {}, "pdf": {"CreationDate": None}}.items():
            path = folder / f"{name}.{kind}"
            with atomic.replacing(path) as scratch, rc_context({"pdf.fonttype": 42}):
                figure.savefig(scratch, format=kind, dpi=_DPI, metadata=metadata)
    return replica


def _write_tables(folder: Path, replicas: list[Replica], choices: Rows, seed: int) -> None:
    h90 = ", ".join(f"{value:.2f} at {x} deg" for x, value in claims.mean_h90(replicas).items())
    for name, template, rows in [
        ("claims", _CLAIMS_INTRO, claims.claim_table(replicas)),
        ("choices", _CHOICES_INTRO, choices),
    ]:
        intro = template.format(seed=seed, runs=_N_REPLICAS, sigmas=claims.SIGMAS, h90=h90)
        atomic.write_text(folder / f"{name}.md", intro + reports.as_markdown(rows))
        atomic.write_text(folder / f"{name}.csv", reports.as_csv(rows))
