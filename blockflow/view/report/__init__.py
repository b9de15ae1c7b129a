"""Reports: single HTML files that work offline."""

from blockflow.view.report.document import Section, Table, write_report
from blockflow.view.report.run import write_run_report

__all__ = ["Section", "Table", "write_report", "write_run_report"]
