//! Links that cannot carry, and what the sender then says and does.
