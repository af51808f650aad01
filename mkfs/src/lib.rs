//! Make, check, inspect, edit and mount xv6 images.
