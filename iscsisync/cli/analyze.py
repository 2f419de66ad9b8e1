from pathlib import Path
from typing import Any

from iscsisync.cli import options, terminal
from iscsisync.cli.help import command
from iscsisync.cli.outputs import refuse_destroying

EXAMPLES = """
iscsisync analyze sample_pcaps/reads-loss-at-initiator.pcap.gz
iscsisync analyze sample_pcaps/outage.pcap.gz --from 0.5 --to 20 --html outage.html
iscsisync analyze sample_pcaps/markers-loss.pcap.gz --scheme all --format json
iscsisync analyze sample_pcaps/write-loss-at-target.pcap.gz --plot buffer.png
cat sample_pcaps/reads.pcap.gz | iscsisync analyze - --host 192.0.2.2
"""


@command(EXAMPLES, has_schemes=True)
@options.schemes()
@options.marker_interval
@options.captures()
@options.period
@options.luns
@options.formats()
@options.plot("Also draw each scheme's buffer over time into a PNG or SVG file.")
@options.output_file(
    "--html", "Also write an HTML report with charts. It needs no network to open."
)
def analyze(
    schemes: tuple[str, ...],
    marker_interval: int,
    form: str,
    plot: Path | None,
    html: Path | None,
    **given: Any,
) -> None:
    """Compare framing schemes on a capture, and diagnose faults.

    Works out the order in which the TCP segments reached the receiver. For each scheme, it counts
    the bytes that could be placed directly in their final memory, and the bytes that had to be
    buffered first. It also gives a verdict on any fault, and says where the commands' time went.
    Several files are read as one capture, and - is standard input.
    """
    from iscsisync.output.analyze import analysis_csv, analysis_text
    from iscsisync.output.formats import json_text
    from iscsisync.pipeline.capture_summary import no_iscsi
    from iscsisync.workflows.analyze.analyser import Analyser

    if plot:
        from iscsisync.output import plots

        plots.check_plot(plot)
    if html:
        from iscsisync.output.html import report

        report.check_libraries()
    refuse_destroying({"--plot": plot, "--html": html}, given["capture"])
    filters = [
        word
        for name in ("host", "port", "connection")
        for value in given[name]
        for word in (f"--{name}", str(value))
    ]
    if marker_interval != 8192:
        filters += ["--marker-interval", str(marker_interval)]
    analyser = Analyser(schemes, marker_interval, with_charts=bool(plot or html))
    with options.source(given) as source:
        run = analyser.run(source)
    analysis, charts = run.analysis, run.charts
    if form != "table":
        terminal.show(json_text(analysis.to_dict()) if form == "json" else analysis_csv(analysis))
    elif analysis.streams or analysis.problems:
        terminal.show(analysis_text(run, [*source.paths, *filters]))
    if html and charts and (analysis.streams or analysis.findings):
        report.write_report(run, charts, source, filters, html)
    if not analysis.streams:
        raise no_iscsi(source.name, analysis.capture, analysis.warnings)
    terminal.warn(analysis.warnings)
    if plot and charts:
        from iscsisync.output.analyze_plot import plot_analysis

        plot_analysis(analysis, charts, plot)
