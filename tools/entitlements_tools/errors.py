class ToolError(Exception):
    """A failure that the command prints as one message, without a traceback."""

    code = "command_failed"


class WrongCommandLine(ToolError):
    """A failure caused by arguments that could never work. The command exits with 2."""

    code = "wrong_command_line"
