"""The range filter's state as bytes, and the migrations of its earlier versions."""
