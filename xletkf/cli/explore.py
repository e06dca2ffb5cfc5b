"""`xletkf explore`: serve the explorer to this computer's browser."""

from __future__ import annotations

import argparse
import socket
import webbrowser

from xletkf.core.errors import check_number

_LOOPBACK = "127.0.0.1"


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    parser.add_argument(
        "file",
        nargs="*",
        default=None,
        metavar="FILE",
        help="a saved result, a checkpoint, a report, or the files or the folder of an analysis "
        "(default: live experiments)",
    )
    parser.add_argument(
        "--background", nargs="+", metavar="FILE", help="the members before the analysis"
    )
    parser.add_argument("--report", metavar="FILE", help="the report of the analysis")
    parser.add_argument(
        "--grid", action="append", metavar="FILE", help="a file with their positions and land"
    )
    parser.add_argument("--record", type=int, metavar="N", help="which of their times to show")
    parser.add_argument("--port", type=int, default=0, help="where to listen (default: any free)")
    parser.add_argument("--no-browser", action="store_true", help="only print the address")


def execute(arguments: argparse.Namespace) -> None:
    """Serve until interrupted."""
    check_number("--port", arguments.port, minimum=0, maximum=65535)
    import panel as pn

    from xletkf.explorer import explore
    from xletkf.explorer.page import markup, paragraph, say_when_cut_off

    source = arguments.file or None
    beside = {name: getattr(arguments, name) for name in ("background", "report", "grid", "record")}

    def visit() -> pn.viewable.Viewable:
        """Each visit reads the files anew."""
        say_when_cut_off(pn.state.curdoc)
        try:
            return explore(source, **beside)
        except (ValueError, OSError) as error:
            return markup(paragraph(error, alert=True))

    explore(source, **beside)  # Refuses a wrong file, and compiles, before anybody connects.
    port = _free_port(arguments.port)
    server = pn.serve(
        visit,
        address=_LOOPBACK,
        port=port,
        websocket_origin=[f"{_LOOPBACK}:{port}", f"localhost:{port}"],
        title="xletkf explorer",
        show=False,
        start=False,
        verbose=False,
    )
    server.start()
    url = f"http://{_LOOPBACK}:{port}/"
    print(f"The explorer is at {url} (Ctrl-C stops it).", flush=True)
    if not arguments.no_browser:
        webbrowser.open(url)
    try:
        server.io_loop.start()
    finally:
        server.stop()


def _free_port(wanted: int) -> int:
    """The server must know its port before it starts, to accept only its own pages."""
    try:
        with socket.create_server((_LOOPBACK, wanted)) as trial:
            return int(trial.getsockname()[1])
    except OSError as error:
        raise ValueError(
            f"Cannot listen on port {wanted}: {error.strerror}. Choose another, or omit --port."
        ) from error
