"""Reports: single HTML files that work offline."""

from blockflow.view.report.document import Section as Section
from blockflow.view.report.document import Table as Table
from blockflow.view.report.document import write_report as write_report
from blockflow.view.report.run import write_run_report

__all__ = ["write_run_report"]
