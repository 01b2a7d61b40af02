"""From a hospital's folder to label maps, volumes and a report."""
