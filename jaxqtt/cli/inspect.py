"""Commands that look at files."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from jaxqtt.cli import display
from jaxqtt.cli import options as opt
from jaxqtt.description import Facts
from jaxqtt.errors import InputError, require_choice

if TYPE_CHECKING:
    from jaxqtt.files.results import LatticeResult, Result
    from jaxqtt.files.trains import Train, Trains
    from jaxqtt.parquet.result import ParquetResult

_KINDS = (
    "Of a train: slice (the default), ranks or convergence. Of spectra: spectral, self-energy or flow; by default all. "
    "Of a parquet solution: self-energy, susceptibilities or convergence, by default all; or a slice of its vertex. "
    "Of a DMFT solution: bands, spectral, self-energy or convergence."
)


def _result_in(path: Path) -> "Result":
    from jaxqtt.files.itensor import is_itensor_file, load_itensor
    from jaxqtt.files.results import load

    return load_itensor(path) if is_itensor_file(path) else load(path)


def _loaded_summary(path: Path, group: str | None, green: str | None) -> Facts:
    from jaxqtt.files import dense
    from jaxqtt.files import psfs as spectra_files
    from jaxqtt.files.baths import holds_only_a_bath, load_impurity
    from jaxqtt.files.lattice.wannier import is_wannier_file, load_lattice
    from jaxqtt.files.storage import format_of
    from jaxqtt.files.summary import summary
    from jaxqtt.files.triqs.archive import is_archive
    from jaxqtt.files.triqs.reading import load_triqs

    if is_wannier_file(path):
        return summary(load_lattice(path))
    if holds_only_a_bath(path, group):
        return summary(load_impurity(path, group=group))
    if is_archive(path):
        return summary(load_triqs(path, group=group, green=green))
    kind = spectra_files.FORMAT if path.is_dir() else format_of(path)
    if kind == dense.FORMAT:
        return {"kind": "dense values", **dense.describe(path)}
    return summary(spectra_files.load_psfs(path) if kind == spectra_files.FORMAT else _result_in(path))


def info(
    path: Annotated[
        Path,
        Argument(help="A result, spectra in either format, a solver's archive, a bath, hoppings or an ITensor file."),
    ],
    group: opt.Group = None,
    green: opt.Green = None,
    json: opt.Json = False,
) -> None:
    """Show what a file or data folder holds."""
    from jaxqtt.files.train_facts import quick_summary

    display.show({"file": str(path), **(quick_summary(path) or _loaded_summary(path, group, green))}, json)


def _component_of(result: "Trains", component: str | None) -> "Train":
    from jaxqtt.quantics.combined import CombinedTrain

    if isinstance(result, Mapping):
        return _component_of(result[require_choice("--component", component, list(result))], component)
    if isinstance(result, CombinedTrain):
        return result[require_choice("--component", component, result.components)]
    return result


def _member_of(train: "Train", member: int | None, path: Path) -> "tuple[Train, bool]":
    """The one that is asked for, and whether that is still a stack."""
    from jaxqtt.quantics.combined import CombinedTrain

    if isinstance(train, CombinedTrain) or not train.is_stack:
        if member is not None:
            raise InputError(f"{path} holds no batch, so it takes no --member")
        return train, False
    return (train, True) if member is None else (train.member(member), False)


def _plot_spectra(path: Path, output: Path | None, kind: str | None, overwrite: bool) -> None:
    from jaxqtt.files.pictures import save_figure
    from jaxqtt.jobs.job import Job
    from jaxqtt.plots import spectra as spectra_plots

    job, kind = Job(str(path.absolute())), kind and require_choice("kind", kind, spectra_plots.KINDS)
    output = output or Path(f"{path.resolve().stem}-{kind or 'spectra'}.png")
    job.require_output(output, overwrite)
    save_figure(spectra_plots.plot_spectra(job.psfs(), kind), output, overwrite)
    print(output)


def _plot_parquet(result: "ParquetResult", output: Path, kind: str | None, overwrite: bool) -> None:
    from jaxqtt.files.pictures import save_figure
    from jaxqtt.plots import parquet as parquet_plots

    save_figure(parquet_plots.plot_parquet(result, kind), output, overwrite)
    print(output)


def _plot_lattice(result: "LatticeResult", output: Path, kind: str | None, overwrite: bool) -> None:
    from jaxqtt.files.pictures import save_figure
    from jaxqtt.lattice.dmft.solution import DMFTSolution
    from jaxqtt.lattice.retarded.result import RetardedSusceptibility
    from jaxqtt.plots.dmft import plot_dmft
    from jaxqtt.plots.structure_factor import plot_structure_factor
    from jaxqtt.plots.susceptibilities import plot_susceptibility

    if kind is not None and not isinstance(result, DMFTSolution):
        raise InputError("a response of the lattice has one picture, and takes no --kind")
    if isinstance(result, DMFTSolution):
        figure = plot_dmft(result, kind)
    else:
        figure = (
            plot_structure_factor(result) if isinstance(result, RetardedSusceptibility) else plot_susceptibility(result)
        )
    save_figure(figure, output, overwrite)
    print(output)


def _plot_sweep(table: Path, output: Path | None, overwrite: bool) -> None:
    """1/χ if it has susceptibilities, and else the ranks of its trains."""
    from jaxqtt.files.pictures import save_figure
    from jaxqtt.files.results import load
    from jaxqtt.files.tables import read_column
    from jaxqtt.plots.susceptibilities import Response, plot_inverse_susceptibility
    from jaxqtt.plots.trains import Train, plot_ranks

    def results(*kinds: str) -> list[object]:
        return [
            load(table.parent / name) for name in dict.fromkeys(read_column(table, "file")) if name.startswith(kinds)
        ]

    if responses := [own for own in results("magnetic_", "density_", "ladder_") if isinstance(own, Response)]:
        figure, kind = plot_inverse_susceptibility(responses), "inverse"
    elif found := results("matsubara_", "keldysh_"):
        each = (train for own in found for train in (own.values() if isinstance(own, Mapping) else [own]))
        figure, kind = plot_ranks([train for train in each if isinstance(train, Train)]), "ranks"
    else:
        raise InputError(f"{table} lists no finished susceptibility or train, so there is nothing to draw")
    output = output or Path(f"{table.resolve().parent.name}-{kind}.png")
    save_figure(figure, output, overwrite)
    print(output)


def plot(
    path: Annotated[Path, Argument(help="A result, spectra in either format, or the folder or table of a sweep.")],
    output: Annotated[Path | None, Option("--output", "-o", help="A .png, .pdf or .svg file.")] = None,
    kind: Annotated[str | None, Option(help=_KINDS)] = None,
    data: Annotated[str | None, Option(help="The spectra it was made from, to draw reference and error too.")] = None,
    component: Annotated[str | None, Option(help="Which one, if the file holds several.")] = None,
    member: Annotated[int | None, Option(help="Which one of a batch, counted from 0.")] = None,
    omega: Annotated[float | None, Option(help="Fix the first variable here; ω = 0 by default.")] = None,
    nu: Annotated[float | None, Option(help="Fix the second variable here.")] = None,
    nu_prime: Annotated[float | None, Option(help="Fix the third variable here.")] = None,
    window: Annotated[tuple[float, float] | None, Option(help="Zoom to LOW HIGH.")] = None,
    pixels: Annotated[int, Option(help="At most this many points along each axis.")] = 256,
    show: Annotated[str | None, Option(help="real, imag or abs.")] = None,
    overwrite: opt.Overwrite = False,
) -> None:
    """Draw a train, spectra, a solution of the parquet equations or of DMFT, a response, a batch or a sweep."""
    from jaxqtt.files import psfs as spectra_files
    from jaxqtt.files.pictures import save_figure
    from jaxqtt.files.results import LatticeResult
    from jaxqtt.files.storage import format_of, require_writable
    from jaxqtt.jobs.reference import reference_for
    from jaxqtt.jobs.sweep import TABLE
    from jaxqtt.parquet.result import ParquetResult
    from jaxqtt.plots import parquet as parquet_plots
    from jaxqtt.plots import trains as plots
    from jaxqtt.quantics.combined import CombinedTrain
    from jaxqtt.quantics.train import QuanticsTrain

    has_slice_options = any(
        option is not None for option in (data, component, member, omega, nu, nu_prime, window, show)
    )
    if (table := path / TABLE if path.is_dir() else path).suffix.lower() == ".csv" and table.is_file():
        if has_slice_options or kind:
            raise InputError(f"{path} holds a sweep, whose picture takes no options")
        return _plot_sweep(table, output, overwrite)
    if path.is_dir() or format_of(path) == spectra_files.FORMAT:
        if has_slice_options:
            raise InputError(f"{path} holds spectra, whose picture takes only --kind")
        return _plot_spectra(path, output, kind, overwrite)
    result = _result_in(path)
    if isinstance(result, LatticeResult):
        if has_slice_options:
            raise InputError(f"{path} holds a result on a lattice, whose picture takes none of the options of a slice")
        return _plot_lattice(result, output or Path(f"{path.stem}-{kind or 'overview'}.png"), kind, overwrite)
    if isinstance(result, ParquetResult):
        kind = kind and require_choice("kind", kind, (*parquet_plots.KINDS, "slice"))
        if kind != "slice":
            if has_slice_options:
                raise InputError(f"{path} holds a parquet solution, whose picture takes options only with --kind slice")
            return _plot_parquet(result, output or Path(f"{path.stem}-{kind or 'overview'}.png"), kind, overwrite)
        result = result.vertex()
    # A combined train has ranks and a history of its own.
    is_whole = kind is not None and kind.lower() != "slice" and isinstance(result, CombinedTrain)
    result = result if isinstance(result, CombinedTrain) and is_whole else _component_of(result, component)
    result, is_stack = _member_of(result, member, path)
    kind = require_choice("kind", kind or ("ranks" if is_stack else "slice"), ("slice", "ranks", "convergence"))
    if is_stack and kind != "ranks":
        raise InputError(f"{path} holds a batch; choose one of its trains with --member, or draw --kind ranks")
    output = require_writable(output or Path(f"{path.stem}-{kind}.png"), overwrite)
    if kind != "slice":
        figure = plots.plot_ranks(result) if kind == "ranks" else plots.plot_convergence(result)
    elif not isinstance(result, QuanticsTrain):
        raise InputError(f"{path} holds a train without a grid; only its ranks can be drawn")
    else:
        at = {variable: value for variable, value in enumerate((omega, nu, nu_prime)) if value is not None}
        reference = None if data is None else reference_for(result, data, output)
        figure = plots.plot_slice(result, reference, at=at or None, window=window, pixels=pixels, show=show)
    save_figure(figure, output, overwrite)
    print(output)
