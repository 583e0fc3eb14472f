"""The `pathembed` command. Commands import their work when they run, so that --help is instant."""

import importlib.metadata
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from pathembed.dicom_io.errors import DicomError
from pathembed.model.errors import ModelError
from pathembed.net.errors import NetError
from pathembed.pathology.errors import PathologyError
from pathembed.serving.cli.flags import variable_of, with_flags
from pathembed.serving.cli.help_pages import Command, Commands
from pathembed.serving.cli.settings import (
    BenchSettings,
    CheckSettings,
    ClassifySettings,
    EmbedSettings,
    SearchSettings,
    TilesSettings,
    TrainSettings,
    ViewSettings,
)
from pathembed.serving.cloud_platforms import Platform
from pathembed.serving.process import logs
from pathembed.serving.process.signals import stopping_on_signals
from pathembed.serving.settings import HostedSettings, ModelSettings, ServeSettings, SettingsError

app = typer.Typer(
    cls=Commands, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)

FeaturesArgument = Annotated[list[Path], typer.Argument(help="Feature files, or folders of them.")]
JsonFlag = Annotated[bool, typer.Option("--json", envvar="PATHEMBED_JSON", help="Print JSON.")]


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Adds a command whose flags come from its settings, and which a signal stops cleanly."""
    return app.command(cls=Command)(stopping_on_signals()(with_flags(function)))


def _print_version(asked: bool) -> None:
    if asked:
        print(f"pathembed {importlib.metadata.version('pathembed')}")
        raise typer.Exit


@app.callback()
def root(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    """Embeddings of pathology images, and classifiers, heatmaps and search on them."""
    logs.configure()


@app.command(cls=Command)
@with_flags
def serve(settings: ServeSettings) -> None:
    """Run the HTTP service."""
    from pathembed.serving.process.server import Server

    Server(settings, Platform.read()).run()


@command
def demo(
    settings: ModelSettings,
    image: Annotated[Path | None, typer.Argument(help="An image of your own, in place of the drawn ones.")] = None,
) -> None:
    """Embed a few drawn slides with dinov2-small, or offline with the built-in encoder."""
    from pathembed.serving.cli.demo import run_demo

    run_demo(settings, image)


@command
def embed(
    settings: EmbedSettings,
    slides: Annotated[
        list[str], typer.Argument(help="Slides, folders, zips or manifests; gs://, s3://, http(s):// or DICOMweb.")
    ],
    model: Annotated[
        list[str] | None,
        typer.Option(
            "--model",
            help=f"{ModelSettings.model_fields['model'].description} Repeatable, for a folder each."
            "  [env var: PATHEMBED_MODEL, for one]",
        ),
    ] = None,
) -> None:
    """Turn whole slides into feature files."""
    from pathembed.serving.cli.embed import run_embed

    raise typer.Exit(0 if run_embed(settings, slides, model or [os.environ.get(variable_of("model"), "")]) else 1)


@command
def patches(
    settings: TilesSettings,
    folder: Annotated[str, typer.Argument(help="A folder or a zip of tiles; also gs:// or s3://.")],
) -> None:
    """Turn tiles that are already cut into one feature file."""
    from pathembed.serving.cli.patches import run_patches

    raise typer.Exit(0 if run_patches(settings, folder) else 1)


@command
def train(settings: TrainSettings, features: FeaturesArgument, as_json: JsonFlag = False) -> None:
    """Fit a classifier to labelled patches or slides, and score it."""
    from pathembed.serving.cli.classifiers import run_train

    run_train(settings, features, as_json)


@command
def classify(settings: ClassifySettings, features: FeaturesArgument) -> None:
    """Apply a classifier: a table of predictions, and each slide's heatmap."""
    from pathembed.serving.cli.classifiers import run_classify

    raise typer.Exit(0 if run_classify(settings, features) else 1)


@command
def search(settings: SearchSettings, features: FeaturesArgument, as_json: JsonFlag = False) -> None:
    """Find the patches that are most like an image, or like another patch."""
    from pathembed.serving.cli.search import run_search

    run_search(settings, features, as_json)


@command
def view(settings: ViewSettings, features: Annotated[Path, typer.Argument(help="An output folder of embed.")]) -> None:
    """Look at the slides in a browser: click a patch to find its like, or teach a classifier by pointing."""
    from pathembed.serving.cli.view import run_view

    run_view(settings, features)


@command
def check(
    settings: CheckSettings,
    slide: Annotated[str, typer.Argument(help="A slide, a folder or anything else that embed takes.")],
    as_json: JsonFlag = False,
) -> None:
    """Show how slides would be read, without a model; and whether a DICOM series suits :predict."""
    from pathembed.serving.cli.check import run_check

    run_check(settings, slide, as_json)


@app.command(cls=Command)
def models(as_json: JsonFlag = False) -> None:
    """List the encoders that --model knows by name, with their licences."""
    from pathembed.serving.cli.models import run_models

    run_models(as_json)


@command
def bench(
    settings: BenchSettings,
    slide: Annotated[str | None, typer.Argument(help="A slide of yours, to time its reading too.")] = None,
) -> None:
    """Measure the model on this machine: speed and agreement in each precision."""
    from pathembed.serving.cli.bench import run_bench

    run_bench(settings, slide)


@command
def hosted(
    settings: HostedSettings,
    host_url: Annotated[
        str, typer.Option("--hostURL", envvar="PATHEMBED_HOST_URL", help="Where the Hosting System answers.")
    ],
    application_url: Annotated[
        str, typer.Option("--applicationURL", envvar="PATHEMBED_APPLICATION_URL", help="Where to answer it.")
    ],
) -> None:
    """Run as a DICOM PS3.19 Hosted Application. A Hosting System starts this."""
    from pathembed.serving.hosted.process import run_hosted

    run_hosted(settings, host_url, application_url)


def _with_command(words: list[str]) -> list[str]:
    """A Hosting System runs a program with the two URL flags of PS3.19 section 7.1, and may have no place for more."""
    has_url = any(each.partition("=")[0] in ("--hostURL", "--applicationURL") for each in words)
    return ["hosted", *words] if has_url and words[0].startswith("-") else words


def main() -> None:
    if os.environ.get("PATHEMBED_PORT", "").startswith("tcp://"):  # from Kubernetes, for a Service of our name
        del os.environ["PATHEMBED_PORT"]
    try:
        app(_with_command(sys.argv[1:]), prog_name="pathembed")
    except (SettingsError, ModelError, PathologyError, DicomError, NetError) as error:
        sys.exit(f"pathembed: {error}")
