"""--help, with commands and flags grouped by job. Typer groups them only in boxes, which cut long names in two."""

from typing import Any

from typer.core import TyperCommand, TyperGroup

COMMANDS = {
    "Start here": "demo check models",
    "Embed": "embed patches",
    "Use the vectors": "view search train classify",
    "Run as a service": "serve hosted",
    "Measure": "bench",
}
# A flag that is not named here is one of its command's own, and comes first.
_FLAGS = {
    "Encoder": "model pooling heads mean std",
    "Patches' size and colour": "mpp slide_mpp default_mpp patch_size patch_um overlap plane icc",
    "Which patches": "all min_tissue keep_ink mask coords",
    "Access": "token_file tls_cert tls_key public_url allow_host allow_origin",
    "Jobs and results": "max_jobs concurrent_jobs job_hosts job_retry_seconds job_status_hours application_timeout "
    "results_days results_bytes",
    "DIMSE": "ae_title known_ae storage_port spool_bytes",
    "Speed": "engine precision device calibration cache_dir threads readers scheduler shard",
    "Archives and buckets": "store_token_file token_command store_timeout store_retry_seconds requester_pays",
    "Limits": "max_body_bytes max_json_depth max_json_values max_instances max_patches max_image_pixels "
    "max_resized_side max_request_pixels max_source_pixels max_frame_bytes max_metadata_bytes request_timeout "
    "max_requests max_queued_patches queue_seconds memory_bytes drain_seconds engine_timeout",
}


class Commands(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for heading, names in COMMANDS.items():
            with formatter.section(heading):
                formatter.write_dl([(f"{each:<8}", self.commands[each].help) for each in names.split()])


class Command(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        headings = {name: heading for heading, names in _FLAGS.items() for name in names.split()}
        sections: dict[str, list[tuple[str, str]]] = {each: [] for each in ("Arguments", "Options", *_FLAGS)}
        for each in self.get_params(ctx):
            if record := each.get_help_record(ctx):
                is_argument = each.param_type_name == "argument"
                sections["Arguments" if is_argument else headings.get(each.name or "", "Options")].append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)
