class ToolError(Exception):
    """A failure that the command prints as one message, without a traceback."""
