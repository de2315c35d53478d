"""The closed-form path. It never imports `conic`, so that their agreement is evidence."""
