"""Reports: single HTML files that work offline."""

from blockflow.view.report.document import Section, Table, write_report

__all__ = ["Section", "Table", "write_report"]
