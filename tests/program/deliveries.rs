//! What a delivery may replace, and what follows it.
