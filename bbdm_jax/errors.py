"""The one exception that stands for a user's mistake."""


class UserError(Exception):
    """A mistake the user can mend. The message names the cause and the cure.

    The command line prints the message without a traceback and exits non-zero.
    """
