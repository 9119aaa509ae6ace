"""The paper's method: global polynomial transforms."""
