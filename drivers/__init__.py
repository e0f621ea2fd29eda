"""Device protocols as parsers and state machines that do no I/O."""
