//! Event catalogs for factstr.
