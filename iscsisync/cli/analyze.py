from pathlib import Path
from typing import Any

import click

from iscsisync.cli import options, terminal

EXAMPLES = """
iscsisync analyze sample_pcaps/reads-loss-at-initiator.pcap.gz
iscsisync analyze sample_pcaps/outage.pcap.gz --from 0.5 --to 20 --html outage.html
iscsisync analyze sample_pcaps/markers-loss.pcap.gz --scheme all --format json
iscsisync analyze sample_pcaps/write-loss-at-target.pcap.gz --plot buffer.png
cat sample_pcaps/reads.pcap.gz | iscsisync analyze - --host 192.0.2.2
"""


@click.command()
@options.captures()
@options.period
@options.luns
@options.scheme
@click.option(
    "--marker-interval",
    type=options.SIZE,
    default=8192,
    help="Bytes between markers, where the wire has none (default: 8192).",
)
@options.formats()
@options.plot
@click.option(
    "--html",
    metavar="FILE",
    callback=options.output_file,
    help="Write a page too: one file with the verdict and charts, which needs no network.",
)
def analyze(
    schemes: tuple[str, ...],
    marker_interval: int,
    form: str,
    plot: Path | None,
    html: Path | None,
    **given: Any,
) -> None:
    """What happened, and what each scheme would have buffered.

    Gives a verdict on what went wrong and where the commands' time went. Works out the order in
    which the segments reached the receiver, and counts the bytes placed directly and those
    buffered. Several files are one capture; - is standard input. The picture shows each scheme's
    buffer over time, for the stream that buffers most.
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

        report.check_library()
    for output in (plot, html):
        options.refuse_overwriting(output, given["capture"])
    filters = [
        word
        for name in ("host", "port", "connection")
        for value in given[name]
        for word in (f"--{name}", str(value))
    ]
    analyser = Analyser(schemes, marker_interval, with_charts=bool(plot or html))
    with options.source(given) as source:
        run = analyser.run(source)
    analysis, page = run.analysis, run.page
    if form != "table":
        terminal.show(json_text(analysis.to_dict()) if form == "json" else analysis_csv(analysis))
    elif analysis.streams or analysis.problems:
        terminal.show(analysis_text(run, [*source.paths, *filters]))
    if html and page and (analysis.streams or analysis.findings):
        report.write_page(run, page, source.name, html)
    if not analysis.streams:
        raise no_iscsi(source.name, analysis.capture, analysis.warnings)
    terminal.warn(analysis.warnings)
    if plot and page:
        from iscsisync.output.analyze_plot import plot_analysis

        plot_analysis(analysis, page, plot)
