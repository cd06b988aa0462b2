"""`panelvar check`: say what was read from price files, and what looks wrong."""

from pathlib import Path

from panelvar._checks.findings import count_findings
from panelvar._cli.flags import Check
from panelvar._cli.inputs import findings_of, read_data
from panelvar._cli.progress import tell
from panelvar._errors import InputError
from panelvar._io.writing import write_csv
from panelvar._report.findings import findings_text


def check(flags: Check) -> int:
    if flags.top < 0:
        raise InputError(f"--top must be 0 or more; got {flags.top}")
    _refuse_to_overwrite_input(flags)
    as_csv = flags.output == "-"
    say = tell if as_csv else print
    findings = findings_of(read_data(flags.prices, flags.files, say=say, warns=False))
    say(f"found {count_findings(findings)}")
    if len(findings) and not as_csv:
        print(f"\n{findings_text(findings, flags.top or len(findings))}")
    if flags.output:
        write_csv(findings, flags.output)
    if flags.output and not as_csv:
        tell(f"wrote {flags.output}: keep the rows that you agree with, and pass it to --mask")
    return 0


def _refuse_to_overwrite_input(flags: Check) -> None:
    if not flags.output or not Path(flags.output).is_file():
        return
    target, files = Path(flags.output).resolve(), flags.files
    metadata = files.options.checked().get("metadata")
    for path in filter(None, [*flags.prices, metadata, files.events, files.mask]):
        if Path(path).resolve() in (target, *target.parents):
            raise InputError(f"{flags.output} is among the inputs; write to another file")
