"""The meter table: reading it, naming its meters, and finding their places on the grid."""
