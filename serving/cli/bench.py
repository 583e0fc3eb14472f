"""`pathembed bench`."""

import importlib.metadata
from collections.abc import Iterator, Mapping

from pathembed.model import threads
from pathembed.model.engines import cpu
from pathembed.model.engines.agreement import compare
from pathembed.model.errors import ModelError
from pathembed.model.networks.weights import open_weights
from pathembed.model.speed import Speed, measure_precisions
from pathembed.model.synthetic_tissue import draw_patches
from pathembed.pathology.errors import SlideError
from pathembed.pathology.file_names import showable
from pathembed.pathology.slides.inputs.find_slides import find_slides
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.inputs.reference import Reference
from pathembed.pathology.slides.reading_rate import Reading, measure_reading
from pathembed.serving.cli.settings import BenchSettings
from pathembed.serving.process import malloc_limits

_FEW_PATCHES = 500  # with fewer, starting to read is much of the time


def run_bench(settings: BenchSettings, slide: str | None) -> None:
    options = settings.model_options()
    malloc_limits.limit_arenas(settings.threads)
    threads.choose(settings.threads)
    cutting = settings.slide_options()
    with Opener(settings.store_access()) as opener:
        reference = _first_usable(slide, opener) if slide else None  # before a model is downloaded for nothing
        with open_weights(options.model, options.vit) as weights:
            reading = measure_reading(reference, opener, cutting, weights.input_size) if reference else None
            speeds = measure_precisions(weights, options, reading.samples if reading else draw_patches(4))
    used = next(each for each in speeds.values() if isinstance(each, Speed))
    library = importlib.import_module(used.info.engine)
    versions = f"pathembed {importlib.metadata.version('pathembed')} and {library.__name__} {library.__version__}"
    lines = [
        f"Model    {used.info.model}, with {versions}",
        f"Machine  {', '.join([cpu.name(), f'{threads.count()} threads', *(used.gpus or ['no GPU in use'])])}",
        "",
        *_table(speeds, used, reading is not None),
        "",
        *(_verdict(reading, used) if reading else ["Name a slide to see whether reading keeps up with the encoder."]),
    ]
    print("\n".join(map(showable, lines)))


def _first_usable(slide: str, opener: Opener) -> Reference:
    references = find_slides([slide], opener)
    reference = next((each for each in references if not each.problem), references[0])
    if reference.problem:
        raise SlideError(reference.problem)
    return reference


def _table(speeds: Mapping[str, Speed | ModelError], used: Speed, has_slide: bool) -> Iterator[str]:
    exact = speeds.get("float32") if has_slide else None
    yield "precision  engine      patches/s  lone patch  least cosine" + "  on the slide" * isinstance(exact, Speed)
    for precision, speed in speeds.items():
        if isinstance(speed, ModelError):
            yield f"{precision:<9}  not run: {speed}"
            continue
        line = f"{precision:<9}  {speed.info.engine:<10}  {speed.rate:9.1f}  {speed.latency * 1000:7.1f} ms"
        line += f"  {speed.agreement.cosine:12.6f}"
        if isinstance(exact, Speed):
            line += f"  {compare(speed.vectors, exact.vectors).cosine:12.6f}"
        yield line + "  <- with these flags" * (speed is used)


def _verdict(reading: Reading, used: Speed) -> Iterator[str]:
    yield (
        f"Slide    {reading.name}: {reading.patches:,} patches, found in {reading.seconds_before:.1f} s and read at "
        f"{reading.rate:,.0f} a second" + "; a larger slide gives a surer figure" * (reading.patches < _FEW_PATCHES)
    )
    # On a CPU the two share the cores, so their times add up.
    both = min(reading.rate, used.rate) if used.gpus else 1 / (1 / reading.rate + 1 / used.rate)
    if reading.rate < used.rate:
        bound, remedy = "Reading", "More cores, or storage that is nearer, would help."
    else:
        bound, remedy = "The encoder", f"A faster precision, or {'more GPUs' if used.gpus else 'a GPU'}, would help."
    yield f"{bound} bounds the run, at about {both:,.0f} patches a second. {remedy}"
