"""What became of each tree between an earlier survey and this one."""
