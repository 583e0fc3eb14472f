# From the repository's root:
#   docker build --file container/Dockerfile --tag pathembed .
#   docker build --file container/Dockerfile --tag pathembed:gpu --build-arg EXTRAS=gpu .

# No apt package stays: the wheels link only to libraries that the base has, and bring CUDA with them.
FROM python:3.14.8-slim-bookworm

# Extras of pyproject.toml, separated by commas: gpu, dask, czi, s3.
ARG EXTRAS=""

# The dependencies come first, by way of a package with no code, so that a change of code reuses their layer.
# Without a GPU, tensorflow-cpu saves the CUDA kernels. It exists only for x86-64; ARM's tensorflow has none anyway.
# The czi extra has no wheel for Python 3.14, so it is compiled, with tools that are removed in the same layer.
# It also lists PyPI's cmake as a dependency, which it never imports.
# Never loaded: TensorFlow's C++ headers, symbol tables and libclang, OpenVINO's plugins for Intel's GPUs and NPUs,
# and the tests of SciPy, scikit-learn and Matplotlib.
# TensorFlow's own search path covers only some of the CUDA wheels, so all are made known to the loader.
WORKDIR /usr/src/pathembed
COPY pyproject.toml constraints.txt container/constraints-gpu.txt container/pylibczirw.cmake ./
RUN touch README.md \
    && mkdir compat \
    && case "$(uname -m),$EXTRAS" in \
        *gpu*) ;; \
        x86_64,*) sed -i -E 's/^( *"?tensorflow)([>=]=)/\1-cpu\2/' pyproject.toml constraints.txt ;; \
    esac \
    && build_tools=binutils \
    && case "$EXTRAS" in \
        *czi*) build_tools="$build_tools g++ cmake make libzstd-dev libeigen3-dev" \
            && export CMAKE_TOOLCHAIN_FILE="$PWD/pylibczirw.cmake" ;; \
    esac \
    && apt-get update -qq \
    && apt-get install -y -qq --no-install-recommends $build_tools \
    && pip install --no-cache-dir --constraint constraints.txt --constraint constraints-gpu.txt ".${EXTRAS:+[$EXTRAS]}" \
    && case "$EXTRAS" in *czi*) pip uninstall --yes cmake ;; esac \
    && cd "$(python -c 'import sysconfig; print(sysconfig.get_path("platlib"))')" \
    && rm -rf tensorflow/include clang openvino/libs/libopenvino_intel_[gn]pu_* \
    && find scipy sklearn matplotlib mpl_toolkits -type d -name tests -prune -exec rm -r {} + \
    && find tensorflow -type f -name '*.so*' -size +10M -exec strip --strip-unneeded {} + \
    && apt-get purge -y -qq --auto-remove $build_tools \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt/* \
    && find /usr/local/lib -type d -path '*/site-packages/nvidia/*/lib' > /etc/ld.so.conf.d/cuda-wheels.conf \
    && ldconfig

COPY README.md ./
COPY analysis analysis
COPY compat compat
COPY dicom_io dicom_io
COPY model model
COPY net net
COPY pathembed pathembed
COPY pathology pathology
COPY serving serving
COPY container/healthcheck.py /usr/local/share/pathembed/

# Like /tmp, the two folders are open to all, for platforms that choose the UID themselves.
RUN pip install --no-cache-dir --no-deps --force-reinstall . \
    && chmod -R a+rX /usr/local/share/pathembed \
    && useradd --uid 10001 --user-group --no-create-home --home-dir /cache pathembed \
    && install -d -m 1777 /cache /data

# Google's GPU nodes mount the driver under /usr/local/nvidia, and leave it to the image to look there.
ENV HOME=/cache \
    XDG_CACHE_HOME=/cache \
    PATHEMBED_DATA_DIR=/data \
    PATHEMBED_HOST=0.0.0.0 \
    PYTHONUNBUFFERED=1 \
    LD_LIBRARY_PATH=/usr/local/nvidia/lib64:/usr/local/nvidia/lib \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility

# A number, so that Kubernetes can verify runAsNonRoot.
USER 10001:10001
WORKDIR /data
EXPOSE 8080

# The first start downloads and compiles the model.
HEALTHCHECK --interval=15s --timeout=10s --start-period=10m \
    CMD ["python", "-I", "/usr/local/share/pathembed/healthcheck.py"]
ENTRYPOINT ["pathembed"]
CMD ["serve"]
