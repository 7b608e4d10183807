//! Text models for datafusion-sieve.
