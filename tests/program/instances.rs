//! Other senders' file tables, as the RFCs allow them.
