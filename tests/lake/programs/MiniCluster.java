import java.io.OutputStream;
import java.nio.file.Files;
import java.nio.file.Path;
import org.apache.hadoop.hdfs.MiniDFSCluster;
import org.apache.hadoop.yarn.conf.YarnConfiguration;
import org.apache.hadoop.yarn.server.MiniYARNCluster;

/** Starts HDFS and YARN, and writes what a client needs into the given folder. */
public class MiniCluster {
  public static void main(String[] arguments) {
    try {
      serve(arguments);
    } catch (Throwable failure) { // or what did start would keep the JVM alive
      failure.printStackTrace();
      System.exit(1);
    }
  }

  static void serve(String[] arguments) throws Exception {
    YarnConfiguration conf = new YarnConfiguration();
    conf.set("hdfs.minidfs.basedir", Path.of("hdfs").toAbsolutePath().toString());
    for (String service : new String[] {"resourcemanager", "nodemanager"}) {
      conf.set("yarn." + service + ".hostname", "127.0.0.1");
      conf.set("yarn." + service + ".bind-host", "127.0.0.1");
    }
    // The node claims what conf/cluster.properties asks for, though the example uses little of it.
    conf.setInt("yarn.minicluster.yarn.nodemanager.resource.memory-mb", 32768);
    conf.setInt("yarn.scheduler.maximum-allocation-mb", 16384);
    conf.set("yarn.nodemanager.disk-health-checker.max-disk-utilization-per-disk-percentage", "100");
    String queues = "yarn.scheduler.capacity.";
    conf.set(queues + "root.queues", "default");
    conf.setInt(queues + "root.default.capacity", 100);
    conf.setFloat(queues + "maximum-am-resource-percent", 0.5f);

    MiniDFSCluster hdfs = new MiniDFSCluster.Builder(conf).build();
    hdfs.waitActive();
    MiniYARNCluster yarn = new MiniYARNCluster("lake", 1, 1, 1);
    yarn.init(conf);
    yarn.start();
    yarn.waitForNodeManagersToConnect(60_000);
    // The minicluster's own rack mapping is a test class, which Spark does not have.
    yarn.getConfig().unset("net.topology.node.switch.mapping.impl");
    try (OutputStream site = Files.newOutputStream(Path.of(arguments[0], "core-site.xml"))) {
      yarn.getConfig().writeXml(site);
    }
    Files.copy(Path.of(arguments[0], "core-site.xml"), Path.of(arguments[0], "yarn-site.xml"));
    Files.createFile(Path.of(arguments[0], "ready"));
    Thread.currentThread().join();
  }
}
