"""A scene as plain data, and the interfaces of its sources and its sensor."""
