import jax.numpy as jnp
import numpy as np
import pytest

import jaxqtt as jq
from jaxqtt.cli.main import run


def f(x, y):
    return jnp.sin(3 * x) * (2 + y)


@pytest.fixture(scope="module")
def qtt():
    return jq.interpolate(f, jq.QuanticsGrid(30, (0, 0), (1, 2)), tol=1e-10)[0]


def test_a_zoom_evaluates_only_the_pixels_shown(qtt):
    asked = []

    def reference(x, y):
        asked.append((x, y))
        return f(x, y)

    figure = jq.plot_slice(qtt, reference, window=[(0.5, 0.501), (1, 2)], pixels=20)
    ((x, y),), shown = asked, [np.asarray(axes.collections[0].get_array()) for axes in figure.axes[:3]]
    assert x.shape == (20, 20) and x.min() >= 0.5 and x.max() <= 0.501
    assert np.allclose(shown[1], f(x, y).T) and shown[2].max() < 1e-10


def test_lines_ranks_and_convergence_show_the_right_numbers(qtt):
    x, values = jq.plot_slice(qtt, at={1: 1.0}).axes[0].lines[0].get_data()
    assert np.allclose(values, 3 * np.sin(3 * x))
    assert tuple(jq.plot_ranks(qtt).axes[0].lines[1].get_ydata()) == qtt.ranks[1:-1]
    assert jq.plot_convergence(qtt).axes[0].lines[-1].get_ydata()[0] == qtt.report.error
    with pytest.raises(jq.InputError, match="window"):
        jq.plot_slice(qtt, window=(5, 6))


@pytest.mark.slow
def test_plot_command(three_site, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    jq.save_psfs("model.h5", three_site)
    jq.save_psfs(
        "other.h5",
        three_site.replace(spectra={k: s.with_weights(2 * s.weights) for k, s in three_site.spectra.items()}),
    )
    assert run(["compress", "model.h5", "--bits", "3", "-o", "v.h5"]) == 0
    for options in ("--data model.h5 --nu 0.08 --window -0.4 0.4", "--kind ranks", "--kind convergence"):
        assert run(["plot", "v.h5", *options.split()]) == 0
    assert not capsys.readouterr().err and all(path.read_bytes()[1:4] == b"PNG" for path in tmp_path.glob("v-*.png"))
    assert len(list(tmp_path.glob("v-*.png"))) == 3 and run(["plot", "v.h5"]) == 1
    assert run(["plot", "v.h5", "--data", "other.h5", "-o", "a.svg"]) == 0 and "other data" in capsys.readouterr().err


def test_names_from_files_stay_text(qtt, atom, tmp_path, capsys):
    hostile = "<script>alert(1)</script>\x1b[2J"
    jq.save(tmp_path / "a.h5", qtt.with_parameters(**{"<b>": hostile, "part": r"$\bad{$"}))
    loaded, report = jq.load(tmp_path / "a.h5"), jq.Report(True, 0.0, 0.1, hostile, 1, 1, 1.0, 1.0)
    for thing in (loaded, atom.replace(origin=hostile), report):
        assert (
            "&lt;script&gt;" in thing._repr_html_()
            and "<script>" not in thing._repr_html_()
            and "<b>" not in thing._repr_html_()
        )
    assert "checked error" in loaded._repr_html_() and jq.plot_slice(loaded, pixels=4)._repr_png_()
    assert run(["info", str(tmp_path / "a.h5")]) == 0 and "\x1b" not in capsys.readouterr().out


def test_a_long_title_stays_inside_a_narrow_picture():
    labels = dict(formalism="keldysh", part="k2a_prime", spin="updown", component="2121", channel="pNRG")
    figure = jq.plot_slice(jq.constant(1j, jq.QuanticsGrid(2, (-0.3183,) * 3, 0.7)).with_parameters(**labels))
    figure.draw_without_rendering()
    title = figure.texts[0].get_window_extent()
    assert "imaginary part" in figure.texts[0].get_text() and 0 <= title.x0 < title.x1 <= figure.bbox.x1
