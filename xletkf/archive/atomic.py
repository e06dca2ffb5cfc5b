from xletkf.atomic import replacing, replacing_all, writable_path

__all__ = ["replacing", "replacing_all", "writable_path"]
