"""What slopes alone cannot find: levels, projects, and one policy for several scenarios. Internal."""
