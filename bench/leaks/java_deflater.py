"""Native memory behind a quiet Java heap (https://github.com/Jaspersoft/jasperreports/issues/387).

A report writer hands its own Deflater to a stream and never ends it. zlib's state stays until a collection.
"""
import subprocess

from harness import TMP, drive, scaled

with open(TMP + "/Pages.java", "w") as source:
    source.write(r"""
import java.io.*;
import java.util.zip.*;

public class Pages {
    public static void main(String[] args) throws Exception {
        System.out.println("ready " + ProcessHandle.current().pid());
        System.in.read();
        CRC32 sum = new CRC32();
        byte[] page = new byte[3000];
        for (int i = 0; i < Integer.parseInt(args[0]); i++) {
            for (int k = 0; k < page.length; k++) page[k] = (byte) ('a' + (long) k * k * (i + 1) % 8191 % 26);
            ByteArrayOutputStream packed = new ByteArrayOutputStream();
            try (OutputStream out = new DeflaterOutputStream(packed, new Deflater(1))) { out.write(page); }
            sum.update(packed.toByteArray());
            System.out.println("step " + i);
            System.in.read();
        }
        System.out.println(sum.getValue() + "\ndone");
        System.in.readAllBytes();
    }
}
""")
subprocess.run(["/usr/bin/javac", TMP + "/Pages.java"], check=True)
drive(["/usr/bin/java", "-Xms1g", "-Xmn600m", "-cp", TMP, "Pages"], scaled(2000), usual=5)
